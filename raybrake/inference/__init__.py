"""Priors, likelihoods, and the Stan and quadrature engines."""
