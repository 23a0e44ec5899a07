"""Pulse arrival times, and their simulation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from raybrake.compiled import Floats, kernel
from raybrake.errors import InputError
from raybrake.physics.brownian import sample_paths
from raybrake.physics.glitch import Glitch
from raybrake.physics.spindown import phase_beyond_quadratic

MIN_TOAS = 6  # a cubic leaves two degrees of freedom
MAX_TOAS = 100_000


@dataclass(frozen=True)
class Pulsar:
    """A pulsar at mid-span, in SI units.

    `damping` is (γ_ν, γ_ν̇, γ_ν̈), and `diffusion` is the diagonal of Σ² for (φ, ν, ν̇, ν̈). The braking
    index is `n_pl + k_dim`, and `k_change` is |1 − K₂/K₁|.
    """

    nu: float
    nudot: float
    n_pl: float = 3.0
    damping: tuple[float, float, float] = (1e-13, 1e-13, 1e-6)
    diffusion: tuple[float, float, float, float] = (0.0, 0.0, 0.0, 0.0)
    k_dim: float = 0.0
    k_change: float = 0.5

    def secular_phase(self, t: Floats) -> Floats:
        """The phase beyond ν t + ν̇ t²/2, in turns."""
        phase = phase_beyond_quadratic(t, self.nu, self.nudot, self.n_pl, self.k_dim, self.k_change)
        if np.isnan(phase[0]):
            raise InputError(
                f"a pulsar with ν = {self.nu:g} Hz, ν̇ = {self.nudot:g} Hz/s and n = "
                f"{self.n_pl + self.k_dim:g} changes too fast for its span. Shorten the span or narrow n."
            )
        return phase

    def wander(self, t: Floats, normals: Floats) -> Floats:
        """(δφ, δν, δν̇, δν̈) for each path and epoch of `normals`."""
        return sample_paths(t, np.array((0.0, *self.damping)), np.array(self.diffusion, float), normals)


@dataclass(frozen=True)
class TOAs:
    """Barycentric arrivals. Pulse number = ν t + ν̇ t²/2 + `excess`, with t in seconds from mid-span.

    `excess` carries the precision: `t` alone is only good to about a microsecond.
    """

    t: Floats
    excess: Floats
    errors: Floats
    nu: float
    nudot: float

    def without(self, glitches: Sequence[Glitch]) -> "TOAs":
        """As a timing model that lists these glitches sees them."""
        return (
            replace(self, excess=self.excess - sum(glitch.phase(self.t) for glitch in glitches)) if glitches else self
        )

    @property
    def pulse_numbers(self) -> Floats:
        return np.rint(self.t * (self.nu + self.nudot * self.t / 2) + self.excess)


@kernel
def _at_whole_pulses(epochs: Floats, excess: Floats, white: Floats, nu: float, nudot: float) -> tuple[Floats, Floats]:
    """Move each epoch to the nearest pulse, then displace it by its measurement error."""
    t, measured = np.empty(epochs.size), np.empty(epochs.size)
    for i in range(epochs.size):
        before, after = max(i - 1, 0), min(i + 1, epochs.size - 1)
        gap = epochs[after] - epochs[before]
        drift = (excess[after] - excess[before]) / gap if gap > 0 else 0.0
        phase = epochs[i] * (nu + nudot * epochs[i] / 2) + excess[i]
        frequency = nu + nudot * epochs[i]
        shift = (np.rint(phase) - phase) / (frequency + drift)
        t[i] = epochs[i] + shift + white[i]
        measured[i] = excess[i] + drift * shift - frequency * white[i]
    return t, measured


@kernel
def _are_increasing(epochs: Floats) -> bool:
    """Some may be equal, as an observation's sub-bands are."""
    for i in range(1, epochs.size):
        if epochs[i] < epochs[i - 1]:
            return False
    return bool(epochs[-1] > epochs[0])


def simulate_toas(pulsar: Pulsar, epochs: Floats, errors: Floats | float, rng: np.random.Generator) -> TOAs:
    """Simulate arrivals near the increasing `epochs` (s), with white `errors` (s): one, or one each."""
    return simulate_disturbed(pulsar, epochs, errors, rng)


def simulate_disturbed(
    pulsar: Pulsar,
    epochs: Floats,
    errors: Floats | float,
    rng: np.random.Generator,
    extra: tuple[Floats, Floats, Floats] | None = None,
) -> TOAs:
    """`extra` holds turns to add to the phase, seconds to add to the arrivals, and the true errors over the stated."""
    epochs = np.asarray(epochs, float)
    if epochs.size < MIN_TOAS or not _are_increasing(epochs):
        raise InputError(f"epochs must be in increasing order, and there must be at least {MIN_TOAS}.")
    epochs = epochs - (epochs[0] + epochs[-1]) / 2
    errors = np.full(epochs.size, errors, float)
    wander = pulsar.wander(epochs, rng.standard_normal((1, epochs.size, 4)))
    excess = pulsar.secular_phase(epochs) + wander[0, :, 0]
    white = errors * rng.standard_normal(epochs.size)
    if extra is not None:
        phase, delay, error_scale = extra
        excess, white = excess + phase, white * error_scale + delay
    t, excess = _at_whole_pulses(epochs, excess, white, pulsar.nu, pulsar.nudot)
    return TOAs(t, excess, errors, pulsar.nu, pulsar.nudot)


def make_epochs(span: float, count: int, rng: np.random.Generator | None = None) -> Floats:
    """Epochs from 0 to `span`: evenly spaced, or at random between those two if `rng` is given."""
    if rng is None:
        return np.arange(count, dtype=float) * (span / (count - 1))
    epochs = rng.random(count)
    epochs[:2] = 0.0, 1.0
    epochs.sort()
    return epochs * span
