vector[rows(centre)] density
  = convolved(log_weight, centre, variance_n, side, mu[1], sigma, truncated, mu_min, mu_max);
if (J == 2) {
  density = weight[1] * density + (1 - weight[1])
            * convolved(log_weight, centre, variance_n, side, mu[J], sigma, truncated, mu_min, mu_max);
}
