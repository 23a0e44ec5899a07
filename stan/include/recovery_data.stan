// Each Gaussian sees n + loading * recovery and, if its precision is above zero, what glitches have repaid of that.
vector[C] loading;
vector[C] repaid;
vector<lower=0>[C] repaid_precision;
vector[C] is_single;  // 0 where that precision is above zero: such a Gaussian needs a recovery
vector[M] ln_x;
matrix[M, 4] level_weights;
vector[M] has_glitch;
vector[M] declared_odds;
vector[M] catalogue_odds;
vector[M] ln_catalogued;
real<lower=0> catalogued_scatter;
vector[7] lattice;
vector[7] lattice_share;
real<lower=0> lattice_overlap;
real<lower=0> widest;
vector[3] secular_width;
vector[3] secular_share;
