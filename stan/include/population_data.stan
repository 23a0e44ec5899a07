#include prior_data.stan
int<lower=1, upper=2> J;  // centres of the population
int<lower=1> H;  // Gaussians about one centre, whose widths are sigma times these factors
vector<lower=0>[H] width_factor;
vector<lower=0>[H] width_share;
real<lower=1> weight_beta;
// The coordinates that the sampler moves in. They change its speed, and never the posterior.
int<lower=1> K;
vector[K] knot;
vector[K] bend;
real<lower=0> knot_sharpness;
real ln_sigma_offset;
real<lower=0> ln_sigma_slope;
real mu_centre;
real<lower=0> mu_floor;
real<lower=0> mu_growth;
real<lower=0> mu_tail;
