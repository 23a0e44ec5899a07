"""A prior on the timing noise that is learned from the population, together with μ and σ."""
