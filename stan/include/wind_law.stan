// law holds the log odds of the share, their slope, ln scatter and ln index_scatter. The covariate is log10 of the power.
vector[M] share = inv_logit(law[1] + law[2] * covariate + law_lattice[j] * exp(law[3]));
vector[M] law_centre = 3 - 2 * share;
vector[M] law_variance = square(2 * law_overlap * exp(law[3]) * share .* (1 - share)) + exp(2 * law[4]);
