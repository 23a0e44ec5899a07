"""A fit of the population."""
