data {
  int<lower=1> M;
  vector[M] n_meas, n_meas_err;
}
parameters {
  real mu_pl;
  real<lower=0> sigma_pl;
}
model {
  mu_pl ~ normal(3, 1);
  sigma_pl ~ lognormal(-1, 0.5);
  n_meas ~ normal(mu_pl, hypot(sigma_pl, n_meas_err));
}
