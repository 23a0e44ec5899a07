// Phi(z) through erfc, which keeps its precision in the lower tail.
vector lower_tail(vector z) {
  return 0.5 * erfc(z * -0.7071067811865476);
}

// Integrate n_pl out: the integral of exp(log_weight) N(centre | n, variance) over the population density
// of n, which is N(mu, sigma^2), cut to [low, high] if truncated. `side` is +1 where centre is above the
// middle of that range and -1 below, so that the difference is one of two lower tails.
vector convolved(vector log_weight, vector centre, vector variance_n, vector side, real mu, real sigma,
                 int truncated, real low, real high) {
  vector[rows(centre)] inverse = inv_sqrt(variance_n + square(sigma));
  vector[rows(centre)] z = (centre - mu) .* inverse;
  vector[rows(centre)] density = exp(log_weight - 0.5 * square(z)) .* inverse;
  if (truncated) {
    vector[rows(centre)] shift = square(sigma) * z .* inverse;
    vector[rows(centre)] sharp = side ./ (sigma * inverse .* sqrt(variance_n));
    real normaliser = Phi((high - mu) / sigma) - Phi((low - mu) / sigma);
    density = density .* side
              .* (lower_tail((high - mu - shift) .* sharp) - lower_tail((low - mu - shift) .* sharp))
              / normaliser;
  }
  return density;
}
