// Torque + secular anomaly + recovery, as in raybrake/population/recoveries.py.
vector[C] density = rep_vector(0, C);
{
  // The recovery's seven parameters, and then the secular anomaly's ln s, b, and any asinh m.
  vector[D] u = extra_mean + extra_sd .* extra;
  int G = 3;
  vector[G] part_share = secular_share;
  matrix[M, G] part_centre = rep_matrix(mu[1] + secular_mean_scale * sinh(u[D]) * exp(u[9] * ln_x), G);
  matrix[M, G] part_variance = square(sigma) + exp(2 * (u[8] + u[9] * ln_x)) * square(secular_width)';
  #include recovery_density.stan
}
target += normal_lpdf(mu[1] | torque_mean, torque_sd);
