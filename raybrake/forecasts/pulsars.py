"""Each pulsar's outlook, whether it has been timed or is only a candidate, and a budget's best use."""

from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints
from raybrake.errors import InputError
from raybrake.inputs.catalogue import Catalogue
from raybrake.inputs.measurements import Measurements
from raybrake.inputs.names import declination_in, group_by_pulsar
from raybrake.physics.spindown import dipole_field, is_recycled
from raybrake.population.noise_law import NoiseLaw
from raybrake.probability.densities import QUANTILES
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.indices import NodeSet
from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.pulsar_noise.state_space.outlook import Outlook, outlook
from raybrake.pulsar_noise.state_space.posterior import NoisePosterior
from raybrake.pulsar_noise.state_space.twin import Campaign, LearnedPrior, Twin
from raybrake.studies.stored_fit import Origin, learned_priors
from raybrake.timing.sites import SKY_COLUMNS

MOST_CANDIDATES = 30  # each costs as much as a timed pulsar, and few of them gain anything
_DRAWS_OF_THE_LAW = 200  # several times the draws that a forecast keeps
_MAGNETAR_GAUSS = 1e14  # above this the torque jumps by factors of several, which no noise law foresees
_ENDS = np.array(QUANTILES[::2])
NOT_TIMED = -1


class Untimed(NamedTuple):
    """A candidate's spin, the error and the gap (s) that its TOAs would have, and draws of its ln χ and slope."""

    nu: float
    nudot: float
    error: float
    gap: float
    draws: Floats


class Question(NamedTuple):
    pulsar: Observed | Untimed
    priors: Priors
    campaigns: list[Campaign]
    plausible: Floats
    law: LearnedPrior | None
    seed: tuple[int, int]
    posterior: NoisePosterior | None = None


def look_ahead(task: Question) -> Outlook:
    pulsar = task.pulsar
    if isinstance(pulsar, Untimed):
        twin = Twin.untimed(pulsar.nu, pulsar.nudot, pulsar.error, pulsar.gap, task.priors, pulsar.draws)
    else:
        twin = Twin.of(pulsar, task.priors, task.posterior)
    return outlook(twin, task.campaigns, task.plausible, task.law, task.seed)


def width(own: NodeSet, target: int, priors: Priors) -> float:
    """Of the 90% interval of its n alone."""
    return float(np.ptp(own.quantiles(target, _ENDS, priors)))


def _not_in(sample: Measurements, catalogue: Catalogue) -> Catalogue:
    """The ordinary pulsars of a catalogue that a sample lacks."""
    names, is_new = [[name] for name in (*sample["name"], *catalogue.names)], np.ones(catalogue.nu.size, bool)
    for rows in group_by_pulsar(names, [*sample["nu_hz"], *catalogue.nu]):
        if rows[0] < len(sample):
            is_new[[row - len(sample) for row in rows if row >= len(sample)]] = False
    nu, nudot = catalogue.nu, catalogue.nudot
    return catalogue.take(is_new & (nudot < 0) & ~is_recycled(nu, nudot) & (dipole_field(nu, nudot) < _MAGNETAR_GAUSS))


def within_reach(sample: Measurements, catalogue: Catalogue, dec_min: float | None, dec_max: float | None) -> Catalogue:
    """The radio pulsars between two declinations. With neither given, they are those that rise at the sample's sites.

    A sample that does not know its sites is taken to reach as far as its own pulsars' names do.
    """
    low, high = -90.0 if dec_min is None else dec_min, 90.0 if dec_max is None else dec_max
    if dec_min is None and dec_max is None:
        seen = np.ravel([sample.get(name, np.nan) for name in SKY_COLUMNS])
        if np.isnan(seen).all():
            seen = np.array([declination_in(name) + side for name in sample["name"] for side in (-1, 1)])
        if np.isfinite(seen).any():
            low, high = np.nanmin(seen), np.nanmax(seen)
    dec = catalogue.dec.copy()
    is_unplaced = (catalogue.ra == 0) & (catalogue.dec == 0)
    dec[is_unplaced] = [declination_in(name) for name in catalogue.names[is_unplaced]]
    is_kept = ~(dec < low) & ~(dec > high) & (True if catalogue.is_radio is None else catalogue.is_radio)
    if not is_kept.any():
        raise InputError(f"{catalogue.source}: has no radio pulsar at declinations from {low:.0f}° to {high:.0f}°.")
    return catalogue.take(is_kept)


def candidates(origin: Origin, catalogue: Catalogue, rng: np.random.Generator) -> tuple[Measurements, list[Untimed]]:
    """Those whose n the learned law expects to be least noisy, with the sample's typical errors and cadence."""
    sample, priors, stars = origin.sample, origin.noise_priors, _not_in(origin.sample, catalogue)
    if not (origin.model.learns_noise and origin.model.likelihood.has_slope):
        raise InputError("Candidates need a noise law: fit with --likelihood spectral --noise-prior learned.")
    with_toas = [
        each
        for each, is_series in zip(sample.residuals or (), sample.has_flag("series"), strict=True)
        if each.t.size and not is_series
    ]
    if not with_toas or not stars.nu.size:
        raise InputError("Candidates need a sample with some TOAs, and a catalogue with other pulsars that spin down.")
    error = float(np.median([np.median(each.error) for each in with_toas]))
    gap = float(np.median([np.ptp(each.t) / np.unique(each.t // 3600).size for each in with_toas]))
    medians = {name: np.median(values, keepdims=True) for name, values in origin.hyper.items()}
    ln_chi = np.array([law.centre for law in learned_priors(NoiseLaw.of(stars.nu, stars.nudot, priors, True), medians)])
    stars = stars.take(np.argsort(ln_chi + np.log(stars.nu / stars.nudot**2))[:MOST_CANDIDATES])
    law = NoiseLaw.of(stars.nu, stars.nudot, priors, has_slope=True)
    eta = law.unnamed(origin.hyper)[rng.integers(origin.hyper["mu_pl"].size, size=_DRAWS_OF_THE_LAW)]
    ln_chi, slopes = np.array([law.draw_noise(each, rng) for each in eta]).transpose(1, 2, 0)
    each = zip(stars.nu, stars.nudot, ln_chi, slopes, strict=True)
    untimed = [Untimed(nu, nudot, error, gap, np.array(own)) for nu, nudot, *own in each]
    return Measurements({"name": stars.names, "nu_hz": stars.nu, "nudot_hz_s": stars.nudot}), untimed


def propose(gains: Floats, costs: Ints, budget: int) -> Ints:
    """The option that each pulsar gets, or NOT_TIMED. `gains` and `costs` are shaped (option, pulsar).

    Shares of a variance do not add, but the information g/(1 − g) nearly does. Each step takes the change that adds
    most of it for each observation.
    """
    information = gains / (1 - np.minimum(gains, 0.99))
    chosen, has, spent = np.full(gains.shape[1], NOT_TIMED), np.zeros(gains.shape[1]), np.zeros(gains.shape[1], int)
    while True:
        extra = costs - spent
        worth = np.where((extra > 0) & (extra <= budget - spent.sum()), (information - has) / np.maximum(extra, 1), 0.0)
        option, pulsar = np.unravel_index(worth.argmax(), worth.shape)
        if not worth[option, pulsar] > 0:
            return chosen
        chosen[pulsar], has[pulsar], spent[pulsar] = option, information[option, pulsar], costs[option, pulsar]
