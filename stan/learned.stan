// The working model with a learned prior on the noise. Each pulsar's likelihood in (n, ln chi, slope) arrives as a
// sum of patches, each of which integrates in closed form against the population and the noise law.
functions {
  #include functions.stan
}
data {
  #include population_data.stan
  int<lower=1> M;
  int<lower=M> C;
  array[M + 1] int start;  // pulsar m owns the patches from start[m] to start[m + 1] - 1
  vector[C] log_weight;
  vector[C] centre;
  vector<lower=0>[C] variance_n;
  vector[C] side;
  #include extra_data.stan
  #include model_data.stan
  vector[C] ln_chi;  // the upper edge, for a patch that is open below
  vector<lower=0>[C] spread;
  vector[C] is_open;
  int<lower=1> B;  // knots of the slopes' density, or 1 where the likelihood has no slope
  vector[B] slope_knot;
  matrix[C, B] slope_profile;
  // eta holds L linear parameters, ln scatter, and with slopes their centre and ln spread.
  int<lower=1> P;
  int<lower=1> L;
  vector[M] ln_nu;
  matrix[M, L] covariates;
  vector[P] eta_mean;
  vector<lower=0>[P] eta_sd;
  vector[P] eta_centre;
  matrix[P, P] eta_root;
}
transformed data {
  vector[C] is_closed = 1 - is_open;
  vector[C] own_spread = spread .* is_closed;
}
parameters {
  #include population_parameters.stan
  vector[T] z_extra;
  vector[P] z_eta;
}
transformed parameters {
  #include population_transform.stan
  #include extra_transform.stan
  vector[P] eta = eta_centre + eta_root * z_eta;
}
model {
  #include model_density.stan
  vector[M] law = ln_nu + log(10) * (covariates * eta[1 : L]);
  vector[C] inverse_width = inv_sqrt(own_spread + square(log(10) * exp(eta[L + 1])));
  vector[C] z = (ln_chi - law[owner]) .* inverse_width;
  vector[C] in_patch = is_closed .* exp(-0.5 * square(z)) .* inverse_width / sqrt(2 * pi()) + is_open .* lower_tail(z);
  if (B > 1) {
    vector[B] at_knots = exp(-0.5 * square((slope_knot - eta[P - 1]) / exp(eta[P]))) + 1e-300;
    real area = (sum(at_knots) - (at_knots[1] + at_knots[B]) / 2) * (slope_knot[2] - slope_knot[1]);
    in_patch = in_patch .* (slope_profile * (at_knots / area));
  }
  vector[C] joint = density .* in_patch;
  vector[M] likelihood;
  for (m in 1 : M) {
    likelihood[m] = sum(joint[start[m] : start[m + 1] - 1]);
  }
  eta ~ normal(eta_mean, eta_sd);
  target += log_prior + sum(log(likelihood + 1e-300));
}
