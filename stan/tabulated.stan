// The working model for all likelihoods but the paper's. Each pulsar's likelihood in n, with its noise summed
// out, arrives as a sum of Gaussians. Only the hyperparameters are sampled.
functions {
  #include functions.stan
}
data {
  #include population_data.stan
  int<lower=1> M;
  int<lower=M> C;
  array[M + 1] int start;  // pulsar m owns the Gaussians from start[m] to start[m + 1] - 1
  vector[C] log_weight;
  vector[C] centre;
  vector<lower=0>[C] variance_n;
  vector[C] side;
  #include extra_data.stan
  #include model_data.stan
}
parameters {
  #include population_parameters.stan
  vector[T] z_extra;
}
transformed parameters {
  #include population_transform.stan
  #include extra_transform.stan
}
model {
  #include model_density.stan
  vector[M] likelihood;
  for (m in 1 : M) {
    likelihood[m] = sum(density[start[m] : start[m + 1] - 1]);
  }
  target += log_prior + sum(log(likelihood + 1e-300));
}
