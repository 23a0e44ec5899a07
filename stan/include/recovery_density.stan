// Adds the recovery, as in raybrake/population/recoveries.py, to G Gaussians of the long-term index for each pulsar:
// part_share[h], part_centre[, h] and part_variance[, h]. u begins with the log odds of recovering, what a glitch adds
// to them, four ln levels and ln scatter.
real scatter = exp(u[7]);
real relative_width = widest * tanh(lattice_overlap * scatter / widest);
vector[M] odds = declared_odds .* exp(u[1] + u[2] * has_glitch);
vector[M] ln_median = level_weights * u[3 : 6];
matrix[C, G] own_centre = part_centre[owner];
matrix[C, G] own_variance = part_variance[owner];
vector[M] all_odds = rep_vector(1, M);
for (k in 0 : 7) {
  vector[M] own_odds = rep_vector(1, M);
  vector[M] own_size = rep_vector(0, M);
  if (k > 0) {
    vector[M] ln_size = ln_median + lattice[k] * scatter;
    own_size = exp(ln_size);
    own_odds = lattice_share[k] * odds
               .* (1 + catalogue_odds .* exp(-0.5 * square((ln_size - ln_catalogued) / catalogued_scatter))
                       / (catalogued_scatter * sqrt(2 * pi())));
    all_odds = all_odds + own_odds;
  }
  // First the repayment, and then the index given it.
  vector[C] recovery = own_size[owner];
  vector[C] gap = repaid - recovery;
  vector[C] of_recovery = square(relative_width * recovery);
  vector[C] kept = inv(1 + repaid_precision .* of_recovery);
  vector[C] level = log_weight - 0.5 * repaid_precision .* kept .* square(gap);
  vector[C] long_term = centre - repaid + loading .* kept .* gap;
  vector[C] rest = variance_n + square(loading) .* kept .* of_recovery;
  vector[C] of_size = rep_vector(0, C);
  for (h in 1 : G) {
    vector[C] precision = inv(rest + col(own_variance, h));
    vector[C] half_miss = 0.5 * square(long_term - col(own_centre, h));
    of_size = of_size + part_share[h] * exp(level - half_miss .* precision) .* sqrt(precision);
  }
  if (k == 0) {
    of_size = of_size .* is_single;
  }
  density = density + own_odds[owner] .* sqrt(kept) .* of_size;
}
density = density ./ all_odds[owner];
