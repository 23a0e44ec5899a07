real ln_sigma;
real sigma;
vector[J] mu;
real log_prior;  // with the Jacobians of both maps
{
  // A rising, smoothed broken line. It can follow a plateau that ends in a wall.
  vector[K] past = knot_sharpness * (z_sigma - knot);
  ln_sigma = ln_sigma_offset + ln_sigma_slope * z_sigma + dot_product(bend, log1p_exp(past)) / knot_sharpness;
  log_prior = normal_lpdf(ln_sigma | ln_sigma_mean, ln_sigma_sd)
              + log(ln_sigma_slope + dot_product(bend, inv_logit(past)));

  // The quantile function of a logistic distribution cut to the prior's range. Its scale shrinks with
  // sigma, as the posterior of mu does, which straightens the funnel. A sinh beyond mu_tail scales
  // reaches the long tails that an uncertain chi gives.
  real scale = inv_sqrt(inv(square(mu_floor) + square(mu_growth) * exp(2 * ln_sigma))
                        + inv_square(mu_max - mu_min));
  real from = mu_tail * asinh((mu_min - mu_centre) / scale / mu_tail);
  real to = mu_tail * asinh((mu_max - mu_centre) / scale / mu_tail);
  vector[J] below = inv_logit(from) * inv_logit(-z_mu) + inv_logit(to) * inv_logit(z_mu);
  vector[J] above = inv_logit(-from) * inv_logit(-z_mu) + inv_logit(-to) * inv_logit(z_mu);
  vector[J] reach = (log(below) - log(above)) / mu_tail;
  mu = mu_centre + scale * mu_tail * sinh(reach);
  log_prior += J * log(scale * (inv_logit(to) - inv_logit(from)))
               + sum(log_inv_logit(z_mu) + log_inv_logit(-z_mu) - log(below) - log(above) + log(cosh(reach)));
  if (J == 2) {
    log_prior += beta_lpdf(weight[1] | weight_beta, weight_beta);
  }

  // Past 1000 times its range a truncated Gaussian is flat, and its normaliser loses precision.
  sigma = inv_sqrt(exp(-2 * ln_sigma) + truncated * inv_square(1000 * (mu_max - mu_min)));
}
