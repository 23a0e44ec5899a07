// law holds ln ellipticity, ln of its scatter and ln index_scatter. The covariate is ln of the spin-down limit.
vector[M] share = inv_logit(2 * (law[1] - covariate + law_lattice[j] * exp(law[2])));
vector[M] law_centre = 3 + 2 * share;
vector[M] law_variance = square(4 * law_overlap * exp(law[2]) * share .* (1 - share)) + exp(2 * law[3]);
