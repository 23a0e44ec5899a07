"""Quasi-periodic changes of ν̇: Gaussian lines in the spectrum, at a frequency f₀ and its first harmonics.

    P(f) = Σ_h (amplitude · ratio^(h−1))² N(f; h f₀, (h · width)²)

One power law takes such a line for a very steep spectrum, and then expects far too much slow noise. The periodogram
of what the other parts leave says where to look, and f₀ is then free within a fraction of a cycle.
"""

import math

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.files.columns import DAY
from raybrake.physics.curves import Epochs, waves
from raybrake.pulsar_noise.spectral.part import Context, Offer, Parameter, Part, PartKind, cycle_range

# Frequencies are in cycles for each span.
_FEWEST_CYCLES, _MOST_CYCLES = 2.0, 80.0  # slower than two cycles, it cannot be told from red noise
_SCAN_STEP, _LEEWAY = 0.4, 0.6  # a peak is about one cycle wide
_OFFSETS = np.sinh(np.linspace(-3.2, 3.2, 29)) * 0.4  # from each harmonic: close near it, and out to five cycles
_WIDTHS = (0.08, 2.0)  # from a pure tone to a line that loses its phase twice in the span
_HARMONICS = np.arange(1, 4)[:, None]
_RATIOS = (0.01, 1.0)  # in phase; a square wave in ν̇ has a third harmonic of 1/27
_OVER_WHITE = (1.0, 1e6)  # from an amplitude that barely shows to the loudest known
_A_HINT, _A_PEAK = 11.0, 15.0  # in χ² of two degrees of freedom. At a clear peak, half its frequency is tried too
_SUSPICIOUSLY_STEEP = 7.0  # a main law so steep may be standing in for a line


def _line(context: Context, centre: float, faintest: float, log_range: float) -> Part:
    span = context.pulsar.span
    cycles = (_HARMONICS * centre + np.sqrt(_HARMONICS) * _OFFSETS).ravel()
    widths = (np.sqrt(_HARMONICS) * np.gradient(_OFFSETS)).ravel()
    harmonic = _HARMONICS.repeat(_OFFSETS.size)
    is_kept = cycles > _FEWEST_CYCLES / 2
    cycles, widths, harmonic = cycles[is_kept], widths[is_kept], harmonic[is_kept]

    def curves(epochs: Epochs) -> Floats:
        return waves(epochs, cycles / span)

    def variances(ln_amplitude: Floats, f_0: Floats, ln_width: Floats, ln_ratio: Floats) -> Floats:
        width = harmonic * np.exp(ln_width)
        profile = np.exp(-0.5 * ((cycles - harmonic * f_0) / width) ** 2) / (width * math.sqrt(2 * math.pi))
        return np.tile(np.exp(2 * (ln_amplitude + (harmonic - 1) * ln_ratio)) * profile * widths, 2)

    return Part(
        parameters=(
            Parameter("ln_amplitude", *np.log(faintest * np.array(_OVER_WHITE))),
            Parameter("f_0", centre - _LEEWAY, centre + _LEEWAY),
            Parameter("ln_width", *np.log(_WIDTHS)),
            Parameter("ln_ratio", *np.log(_RATIOS)),
        ),
        probability=context.priors.p_periodic,
        curves=curves,
        variances=variances,
        place=(centre, faintest, log_range),
        log_trials=max(math.log(log_range * centre / (2 * _LEEWAY)), 0.0),  # f₀ is log-uniform
        facts={"period_days": lambda ln_amplitude, f_0, ln_width, ln_ratio: span / f_0 / DAY},
    )


def _anywhere(context: Context, most: float) -> Offer:
    """A line whose frequency is drawn from its prior."""
    if context.rng is None:
        return Offer()
    log_range, pulsar = math.log(most / _FEWEST_CYCLES), context.pulsar
    centre = _FEWEST_CYCLES * math.exp(context.rng.uniform(0, log_range))
    faintest = context.faintest(waves(pulsar.epochs, np.array([centre / pulsar.span])))
    return Offer((_line(context, centre, faintest, log_range),))


def offer(context: Context) -> Offer:
    if context.place:
        return Offer((_line(context, *context.place),))
    pulsar = context.pulsar
    most = min(cycle_range(pulsar)[1], pulsar.visits / 3, _MOST_CYCLES)
    if not context.priors.p_periodic or most < 2 * _FEWEST_CYCLES:
        return Offer()
    if context.probe is None:
        return _anywhere(context, most)
    cycles = np.arange(_FEWEST_CYCLES, most, _SCAN_STEP)
    curves = waves(pulsar.epochs, cycles / pulsar.span)
    pull, information = (values.reshape(2, -1) for values in context.probe(curves))
    chi2 = (pull**2 / (information + 1e-300)).sum(axis=0)
    best = int(chi2.argmax())
    faintest = context.faintest(curves[[best, best + cycles.size]])

    # The Bayes factor of a pure tone, with the other parts held.
    variance = (faintest * np.geomspace(*_OVER_WHITE, 13))[:, None, None] ** 2
    growth = 1 + variance * information
    log_bayes = (pull**2 * variance / growth - np.log(growth)).sum(axis=1) / 2
    prior = np.broadcast_to(1 / cycles / (1 / cycles).sum() / len(variance), log_bayes.shape)

    is_clear = chi2[best] > _A_PEAK or context.main_slope > _SUSPICIOUSLY_STEEP
    centres = [cycles[best]] if is_clear or chi2[best] > _A_HINT or context.is_forced else []
    if is_clear and cycles[best] >= 2 * _FEWEST_CYCLES:
        centres.append(cycles[best] / 2)
    lines = tuple(_line(context, centre, faintest, math.log(most / _FEWEST_CYCLES)) for centre in centres)
    return Offer(lines, float(special.logsumexp(log_bayes, b=prior)))


KIND = PartKind("Quasi-periodic changes of ν̇", offer, facts=("period_days",))
