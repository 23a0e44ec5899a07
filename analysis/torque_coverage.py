"""How often the torque's intervals hold the truth, on populations from a generator that shares no code with raybrake.

    python -m analysis.torque_coverage POPULATIONS [--fit-noise]

Without --fit-noise, each pulsar's noise is known, which tests the population model alone and is 30 times quicker.
"""

import sys

import numpy as np

from raybrake.population.engines.solution import solve
from raybrake.population.method import Method, Model
from raybrake.probability.priors import PRESETS
from raybrake.pulsar_noise.likelihoods.spectral import nodes_of
from raybrake.pulsar_noise.spectral.fit import fit_noise
from raybrake.pulsar_noise.spectral.observed import observed
from tests import decades, known_noise

MODELS = [
    Model(Method(likelihood="spectral", engine="quadrature", population=name, index="long_term"), PRESETS["real"])
    for name in ("torque", "gaussian")
]


def intervals(pulsars, fits_noise):
    """Shaped (model, μ or σ, quantile)."""
    if fits_noise:
        table = decades.table(pulsars)
        fits = [fit_noise(each, PRESETS["real"]).node_set for each in observed(table)]
        each = [nodes_of(fits, model.choices) for model in MODELS]
    else:
        table, *each = known_noise.table_and_nodes(pulsars, *(model.choices for model in MODELS))
    found = (
        solve(nodes, model.applied_to(table, nodes)).found.marginals()
        for nodes, model in zip(each, MODELS, strict=True)
    )
    return [[own[name].quantile((0.05, 0.5, 0.95)) for name in ("mu_pl", "sigma_pl")] for own in found]


def main(count, fits_noise):
    print("sample  recovery  μ held  σ held  mean μ  its width  | one Gaussian: μ held  its width")
    for loud in (False, True):
        for number, law in enumerate(decades.LAWS):
            streams = (np.random.default_rng([loud, number, seed]) for seed in range(count))
            found = np.array([intervals(decades.population(rng, law, loud=loud), fits_noise) for rng in streams])
            held = ((found[..., 0] < (2.5, 0.5)) & (found[..., 2] > (2.5, 0.5))).mean(axis=0)
            width = np.median(found[..., 0, 2] - found[..., 0, 0], axis=0)
            print(
                f"{'loud' if loud else 'quiet':7} {law:8} {held[0, 0]:7.0%} {held[0, 1]:7.0%} "
                f"{found[:, 0, 0, 1].mean():7.2f} {width[0]:10.2f}  | {held[1, 0]:20.0%} {width[1]:10.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main(int(sys.argv[1]), "--fit-noise" in sys.argv)
