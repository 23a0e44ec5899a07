// The further parameters, each in units of its prior. A shear has a constant Jacobian.
vector[D] extra = rep_vector(0, D);
if (T > 0) {
  real ln_anomaly = 0.5 * log(square(mu[1] - 3) + square(anomaly_soft));
  extra = extra_shear * [1, ln_sigma, ln_anomaly, mu[1] - 3]' + extra_root * z_extra;
  log_prior += -0.5 * dot_self(extra);
}
