int<lower=1> M;
vector[M] n_meas;
vector<lower=0>[M] n_meas_err;
vector<lower=0>[M] s;  // nu / (nudot^2 sqrt(T))
// The log-normal for S_meas, solved for ln chi: the value that S_meas implies, and the scatter.
vector[M] ln_chi_implied;
vector<lower=0>[M] ln_chi_scatter;
real ln_chi_mean;
real<lower=0> ln_chi_sd;
