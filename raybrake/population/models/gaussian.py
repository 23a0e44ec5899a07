"""The paper's population: n_pl ~ N(μ_pl, σ_pl²)."""

from raybrake.population.shape import Shape

MODEL = Shape
