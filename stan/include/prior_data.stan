real mu_min;
real<lower=mu_min> mu_max;
real ln_sigma_mean;
real<lower=0> ln_sigma_sd;
int<lower=0, upper=1> truncated;  // n_pl is cut to the range of mu
