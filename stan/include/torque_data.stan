#include recovery_data.stan
vector[D] extra_mean;
vector[D] extra_sd;
real<lower=0> secular_mean_scale;
real torque_mean;
real<lower=0> torque_sd;
