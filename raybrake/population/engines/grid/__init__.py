"""The fast grid, for a model whose only parameters are μ and σ."""
