// The torque's model under one of the laws in raybrake/population/laws. Each pulsar's likelihood in n, with its noise
// marginalised, arrives as a sum of Gaussians.
data {
  int<lower=1> M;
  int<lower=M> C;
  array[M + 1] int start;  // pulsar m owns the Gaussians from start[m] to start[m + 1] - 1
  array[C] int owner;
  vector[C] log_weight;
  vector[C] centre;
  vector<lower=0>[C] variance_n;
  #include recovery_data.stan
  // Every prior is normal in some function u of its parameter. The recovery's come first, and the law's L last.
  int<lower=1> D;
  int<lower=1> L;
  vector[D] prior_mean;
  vector[D] prior_sd;
  int<lower=1> J;  // Gaussians of the law
  vector[J] law_lattice;
  vector[J] law_share;
  real<lower=0> law_overlap;
  vector[M] covariate;  // what the law needs of each pulsar
  int<lower=1, upper=3> H;  // Gaussians of the secular anomaly, or 1 without it
  // The coordinates that the sampler moves in. They change its speed, and never the posterior.
  vector[D] z_centre;
  matrix[D, D] z_root;
}
transformed data {
  int G = J * H;
}
parameters {
  vector[D] z_round;
}
transformed parameters {
  vector[D] z = z_centre + z_root * z_round;
}
model {
  vector[C] density = rep_vector(0, C);
  vector[M] likelihood;
  vector[D] u = prior_mean + prior_sd .* z;
  vector[L] law = u[D - L + 1 : D];
  vector[G] part_share;
  matrix[M, G] part_centre;
  matrix[M, G] part_variance;
  for (j in 1 : J) {
    #include model_law.stan
    for (h in 1 : H) {
      part_centre[ : , (j - 1) * H + h] = law_centre;
      if (H > 1) {
        part_share[(j - 1) * H + h] = law_share[j] * secular_share[h];
        part_variance[ : , (j - 1) * H + h] = law_variance + square(secular_width[h]) * exp(2 * (u[8] + u[9] * ln_x));
      } else {
        part_share[j] = law_share[j];
        part_variance[ : , j] = law_variance;
      }
    }
  }
  {
    #include recovery_density.stan
  }
  for (m in 1 : M) {
    likelihood[m] = sum(density[start[m] : start[m + 1] - 1]);
  }
  target += -0.5 * dot_self(z) + sum(log(likelihood + 1e-300));
}
