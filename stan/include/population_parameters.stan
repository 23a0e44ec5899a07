real z_sigma;
// Unordered, because the posterior of ordered centres has a sharp bend. Each draw is sorted afterwards.
vector[J] z_mu;
vector<lower=0, upper=1>[J - 1] weight;
