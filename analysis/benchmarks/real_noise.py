"""The spectral likelihood beside enterprise, and the learned noise prior beside Stan."""

import argparse
import time
from collections.abc import Iterator
from functools import partial

import numpy as np
from measuring import duration, in_turns, megabytes, peak_bytes, row
from peer import Peer
from scipy import special
from speed import realizer

import raybrake
from analysis.generators import ONE_POWER_LAW
from raybrake.probability.priors import PRESETS
from raybrake.pulsar_noise.state_space.fit import fit_noise
from raybrake.pulsar_noise.state_space.observed import Observed, observed
from raybrake.results.noise.columns import noise_row

REAL = PRESETS["real"]
PLAIN = ONE_POWER_LAW | {"glitch_rate": 0, "outlier_share": 0, "ln_equad_sd": 0, "corner_min": 0.07, "corner_max": 0.07}
TWO_LAWS = REAL.model_copy(update=PLAIN | {"p_shallow": 0.99, "slope_min": 5.0})
MANY_BANDS = REAL.model_copy(update=PLAIN | {"p_dm": 0.99, "fit_jitter": True})
SUB_BANDS = {"subbands": 8, "jitter_us": 200, "dm_noise_us": 500}


def simulated(toas: int, **settings: float) -> Observed:
    noise = {"noise": "powerlaw", "slope": 5, "log10_sigma2_min": -50, "log10_sigma2_max": -50, "log10_gamma_min": -6}
    noise |= {"log10_gamma_max": -6, "epochs": "random", "span_years": 4}
    return observed(raybrake.simulate(pulsars=1, toas=toas, **noise | settings))[0]


def read_pulsar(path: str, name: str | None) -> Observed:
    table = raybrake.read_measurements(path, residuals=True)
    return observed(table.take(table["name"] == name) if name else table)[0]


def beside_enterprise(label: str, pulsar: Observed, priors: raybrake.Priors, effective: int) -> Iterator[str]:
    same, everything = in_turns(partial(fit_noise, pulsar, priors), partial(fit_noise, pulsar, REAL), repeats=3)
    fit, peer, start = fit_noise(pulsar, priors), Peer(pulsar, priors), time.perf_counter()
    weights = special.softmax(fit.nodes.log_posterior(priors))
    draws = peer.sample(weights @ fit.nodes.ln_chi, weights @ fit.nodes.slope, effective)
    theirs, work = time.perf_counter() - start, f"{label}, {pulsar.t.size:,} TOAs"
    for what, cost in (("the same parts", same), ("every part and search", everything)):
        yield row(f"{work}: {what}", duration(cost), f"enterprise: {duration(theirs)}", theirs / cost, "≥", 500)
    found = noise_row(fit, 0.0, priors)
    own, other = np.array([found[f"n_{point}"] for point in ("q05", "median", "q95")]), peer.index(draws)
    texts = ["{1:.3g} ({0:.3g} to {2:.3g})".format(*each) for each in (own, other)]
    gap = abs(own - other).max() / np.ptp(other)
    yield row(f"{work}: n, gap over width", texts[0], f"enterprise: {texts[1]}", gap, "≤", 0.1)


def spectral(options: argparse.Namespace) -> Iterator[str]:
    pulsar = read_pulsar(options.table, options.pulsar) if options.table else simulated(170)
    yield from beside_enterprise("Two power laws", pulsar, TWO_LAWS, 1000)


def multi_band(options: argparse.Namespace) -> Iterator[str]:
    if options.multi_band:
        yield from beside_enterprise("Backends, jitter and DM", read_pulsar(options.multi_band, None), MANY_BANDS, 400)


def spectral_growth(options: argparse.Namespace) -> Iterator[str]:
    for kind, epochs, settings in (("", 200, {}), ("", 2000, {}), (" sub-band", 250, SUB_BANDS)):
        few, many = (simulated(count, **settings) for count in (epochs, 10 * epochs))
        works = [partial(fit_noise, pulsar, REAL) for pulsar in (few, many)]
        for quantity, (small, large), show in (
            ("time", in_turns(*works, repeats=1), duration),
            ("memory", map(peak_bytes, works), megabytes),
        ):
            work = f"`noise`, {many.t.size:,}{kind} TOAs: {quantity}"
            yield row(work, show(large), f"{few.t.size:,}: {show(small)}", large / small, "≤", 12)


def learned(options: argparse.Namespace) -> Iterator[str]:
    own = [realizer(options.catalogue, noise_prior="learned", engine=engine) for engine in ("quadrature", "stan")]
    table = own[0].simulate(0)[1]
    ours, stan = in_turns(*(partial(each.fit, 0, table) for each in own), repeats=1)
    yield row("Learned noise prior, without a sampler", duration(ours), f"Stan: {duration(stan)}", stan / ours, "≥", 10)


BENCHMARKS = (spectral, multi_band, spectral_growth, learned)
