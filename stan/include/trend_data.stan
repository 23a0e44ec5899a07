vector[M] ln_x;
real<lower=0> trend_sd;
