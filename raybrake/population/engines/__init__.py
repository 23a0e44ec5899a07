"""The engines. Each takes the pulsars' nodes and a population model, and gives the posterior."""
