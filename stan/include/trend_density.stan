// With a trend, each pulsar meets a population of its own, which no range cuts.
vector[C] density = rep_vector(0, C);
if (T > 0) {
  vector[M] own_centre = 3 + (mu[1] - 3) * exp(trend_sd * extra[1] * ln_x);
  vector[M] own_variance = exp(2 * (ln_sigma + trend_sd * extra[2] * ln_x));
  vector[C] squared_miss = square(centre - own_centre[owner]);
  vector[C] squared_spread = own_variance[owner];
  for (h in 1 : H) {
    vector[C] precision = inv(variance_n + square(width_factor[h]) * squared_spread);
    density = density + width_share[h] * exp(log_weight - 0.5 * squared_miss .* precision) .* sqrt(precision);
  }
} else {
  #include population_density.stan
}
