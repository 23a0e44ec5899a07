"""The paper's population: n_pl ~ N(μ_pl, σ_pl²)."""

from raybrake.inference.shape import Shape

SHAPE = Shape()
