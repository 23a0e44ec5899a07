// law holds asinh(rate / 0.001 per kyr), ln spread and ln index_scatter. The covariate is the age in kyr.
vector[M] law_centre = 3 - 4e-3 * sinh(law[1]) * covariate;
vector[M] law_variance = square(4 * exp(law[2]) * covariate) + exp(2 * law[3]);
