// The model as printed by Vargas, Carlin & Melatos (arXiv:2502.15211), with all 2M + 2 parameters.
// It is the reference for the working models. Its funnel makes it slow, and often divergent.
data {
  #include prior_data.stan
  #include summary_data.stan
}
transformed data {
  real n_min = truncated ? mu_min : negative_infinity();
  real n_max = truncated ? mu_max : positive_infinity();
}
parameters {
  real<lower=mu_min, upper=mu_max> mu;
  real ln_sigma;
  vector<lower=n_min, upper=n_max>[M] n_pl;
  vector[M] ln_chi;
}
model {
  real sigma = exp(ln_sigma);
  ln_sigma ~ normal(ln_sigma_mean, ln_sigma_sd);
  n_pl ~ normal(mu, sigma);
  if (truncated) {
    target += -M * log(Phi((mu_max - mu) / sigma) - Phi((mu_min - mu) / sigma));
  }
  ln_chi ~ normal(ln_chi_mean, ln_chi_sd);
  n_meas ~ normal(n_pl, sqrt(square(exp(ln_chi) .* s) + square(n_meas_err)));
  ln_chi_implied ~ normal(ln_chi, ln_chi_scatter);
}
