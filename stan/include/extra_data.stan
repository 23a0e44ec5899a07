array[C] int owner;  // the pulsar of each Gaussian
int<lower=0> T;  // the model's parameters beyond mu and sigma
// The coordinates that the sampler moves in. They change its speed, and never the posterior.
int<lower=1> D;  // T, unless that is 0
real<lower=0> anomaly_soft;
matrix[D, 4] extra_shear;
matrix[D, D] extra_root;
