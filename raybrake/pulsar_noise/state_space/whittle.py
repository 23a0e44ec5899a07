"""A quick stand-in for the filter's ln L, as a function of the red noise's spectrum S.

Whittle's likelihood takes the Fourier modes to be independent. In bands of frequency, with the white noise's W,

    ln L ≈ −Σ_bands [modes × ln(S + W) + power / (S + W)].

Gaps, glitches and the timing model change how many modes a band has, and a periodogram of steep noise leaks. So each
band's `modes` and `power` are fitted to what the filter said of earlier proposals. Only proposals rest on this.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from raybrake.compiled import Floats, vector_kernel
from raybrake.probability import simd
from raybrake.pulsar_noise.state_space.lanes import LANES
from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.pulsar_noise.state_space.part import Draws, Flags
from raybrake.pulsar_noise.state_space.parts.red import LN_CHI, MAIN, OMEGA_PIVOT, RED_PARTS, RedNoise, spectra

_BAND_RATIO = 1.7  # of a band's edges, at most
_CELLS = 128  # of the range of each part's slope or memory, at whose edges its spectrum is tabulated
_CLOSE = 8.0  # in ln L: a proposal that is or should be much farther off says little of the posterior


class Shapes(NamedTuple):
    """Each red part's spectrum, were it alone and χ one, from the `low` to the `high` end of its slope or memory."""

    low: Floats
    high: Floats
    table: Floats  # (part, edge, band)


@vector_kernel
def spectra_for_unit_chi(values: Floats, present: Flags, shapes: Shapes) -> Floats:
    """Shaped (band, draw)."""
    found = np.zeros((shapes.table.shape[2], values.shape[1]))
    for draw in range(values.shape[1]):
        total = 0.0
        for part in range(len(shapes.table)):
            if not present[part, draw]:
                continue
            power = 1.0 if part == MAIN else simd.exp(2 * values[2 * part, draw])
            place = _CELLS * (values[2 * part + 1, draw] - shapes.low[part]) / (shapes.high[part] - shapes.low[part])
            cell = min(int(place), _CELLS - 1) if place > 0 else 0
            for band in range(len(found)):
                below, above = shapes.table[part, cell, band], shapes.table[part, cell + 1, band]
                found[band, draw] += power * (below + (place - cell) * (above - below))
            total += power
        for band in range(len(found)):
            found[band, draw] /= total
    return found


class Bands:
    """From one cycle in the span to one in two visits. `modes` are those that even sampling would give each."""

    def __init__(self, pulsar: Observed, red: RedNoise) -> None:
        most = max(pulsar.visits / 2, 4)
        edges = np.geomspace(1, most, math.ceil(math.log(most, _BAND_RATIO)) + 1)
        omegas = 2 * math.pi / pulsar.span * np.sqrt(edges[1:] * edges[:-1])
        self.modes, self._sensitivity = np.diff(edges), omegas[:, None] ** (2 * pulsar.epochs.order) / pulsar.span

        low, high = np.array([(part.parameters[1].low, part.parameters[1].high) for part in red.parts]).T.copy()
        values, all_present = np.zeros((2 * len(RED_PARTS), _CELLS + 1)), np.ones((len(RED_PARTS), _CELLS + 1), bool)
        values[1::2] = np.linspace(low, high, _CELLS + 1, axis=1)
        table = len(RED_PARTS) * spectra(values, all_present, red.rates, omegas) / pulsar.nu**2 / OMEGA_PIVOT**6
        self.shapes = Shapes(low, high, table.transpose(0, 2, 1).copy())

    def red(self, draws: Draws) -> Floats:
        """S, shaped (band, draw)."""
        return spectra_for_unit_chi(draws.values, draws.present, self.shapes) * np.exp(2 * draws.values[LN_CHI])

    def white(self, variances: Floats) -> Floats:
        """W, for data of these variances."""
        return np.asarray(1 / (self._sensitivity @ (1 / variances)))


class Comparison(NamedTuple):
    """The filter's `gain` in ln L from one S + W to another, with all else held. Each has a last axis of lanes."""

    before: Floats
    after: Floats
    gain: Floats


class Whittle(NamedTuple):
    """`usual` is the usual S, times each band's share of the information on its level."""

    modes: Floats
    power: Floats
    usual: Floats

    @classmethod
    def fitted(cls, bands: Bands, red: Floats, white: Floats, comparisons: Sequence[Comparison]) -> "Whittle":
        """Each coefficient is expected to be what it would be for data with the usual one of these spectra, to within
        its own size."""
        usual, total = (np.exp(np.log(each).mean(axis=1)) for each in (red, red + white.mean(axis=1, keepdims=True)))
        coefficients = np.append(bands.modes, bands.modes * total)
        if comparisons:
            before, after, gain = (np.concatenate(each, axis=-1) for each in zip(*comparisons, strict=True))
            terms = np.vstack([np.log(before / after), 1 / before - 1 / after]) * coefficients[:, None]
            rows = (np.vstack([terms, gain]) / (1 + (abs(gain) + abs(terms.sum(axis=0))) / _CLOSE)).T
            expected = np.column_stack([np.eye(len(terms)), np.ones(len(terms))])
            rows = np.vstack([rows[np.isfinite(rows).all(axis=1)], expected])
            coefficients *= optimize.nnls(rows[:, :-1], rows[:, -1], maxiter=10_000)[0]
        modes, power = np.split(coefficients, 2)
        information = bands.modes * (usual / total) ** 2
        return cls(modes, power, usual * information / information.sum())


@vector_kernel
def ln_loudness(spectra: Floats, whittle: Whittle) -> Floats:
    """Each spectrum's amplitude over the usual one's, where the data measure it. Unlike χ, the data fix that whatever
    the spectrum's shape."""
    found = np.zeros(spectra.shape[1])
    for band in range(len(spectra)):
        for k in range(found.size):
            found[k] += whittle.usual[band] / spectra[band, k]
    for k in range(found.size):
        found[k] = -simd.log(found[k]) / 2
    return found


@vector_kernel
def log_likelihoods(spectra: Floats, ln_chi: Floats, white: Floats, whittle: Whittle) -> Floats:
    """Of spectra for unit χ, at each lane's `ln_chi` and `white`. Shaped (spectrum, lane)."""
    found, squared_chi = np.zeros(ln_chi.shape), np.empty(LANES)
    for k in range(len(ln_chi)):
        for lane in range(LANES):
            squared_chi[lane] = simd.exp(2 * ln_chi[k, lane])
        for band in range(len(spectra)):
            modes, power, red = whittle.modes[band], whittle.power[band], spectra[band, k]
            for lane in range(LANES):
                total = squared_chi[lane] * red + white[band, lane]
                found[k, lane] -= modes * simd.log(total) + power / total
    return found
