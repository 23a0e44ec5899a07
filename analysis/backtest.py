"""Forecast from the first part of each series, and compare with what the whole gives.

python -m analysis.backtest simulated POPULATIONS    # from a generator that shares no code with raybrake
python -m analysis.backtest TABLE.csv YEARS          # real pulsars, without their last so many years
"""

import sys

import numpy as np

import raybrake
from analysis.generators import decades
from analysis.generators.decades import YEAR
from raybrake.commands.noise import fitted_in
from raybrake.forecasts.forecaster import SPARSER
from raybrake.forecasts.population import widths
from raybrake.population.engines.components import compress
from raybrake.population.fit_model import Model
from raybrake.population.settings import Method
from raybrake.probability.priors import PRESETS
from raybrake.pulsar_noise.likelihoods.spectral import nodes_of_fits
from raybrake.timing.fit import Residuals

QUIET = {"workers": 1, "progress": False}
MODEL = Model(Method(likelihood="spectral", population="torque"), PRESETS["real"])
PULSARS, YEARS, TOAS, BUDGET = 10, 12, 120, 180  # the budget times three pulsars in full


def with_rows(table, keep):
    """`keep` gives the rows of each pulsar's data that stay, from its times. Later glitches are forgotten."""
    residuals, models = [], []
    for own, model in zip(table.residuals, table.models, strict=True):
        rows = np.flatnonzero(keep(own.t))
        residuals.append(Residuals(*(values[rows] for values in own)))
        glitches = tuple(each for each in model.glitches if each.epoch < own.t[rows[-1]])
        models.append(model.take(rows)._replace(glitches=glitches))
    flags = [
        text if model.glitches else text.replace("glitch", "")
        for text, model in zip(table["flags"], models, strict=True)
    ]
    columns = {"t_obs_days": np.array([np.ptp(own.t) / 86400 for own in residuals]), "flags": np.array(flags, object)}
    return raybrake.Measurements(table.columns | columns, residuals, models)


def without_last(table, years):
    return with_rows(table, lambda t: t < t[-1] - years * YEAR)


def compare(plan, whole, index="n", column="width"):
    """For each pulsar that both have: whether the forecast's range holds the real width, and the two widths' ratio."""
    both = plan.to_frame().merge(whole.to_frame(), on="name")
    real = both[f"{index}_q95"] - both[f"{index}_q05"]
    holds = (both["width_q05"] < real) & (real < both["width_q95"])
    return holds.to_numpy(), (both[f"{column}_median"] / real).to_numpy()


def real_width(table, fits):
    """Of the torque's μ."""
    nodes = nodes_of_fits(fits, MODEL.choices)
    return widths(compress(nodes, MODEL.priors), MODEL.applied_to(table, nodes), 500)[0]


def with_a_list(table, half, whole, chosen):
    """`chosen` maps rows to whether they are timed in full, or only at every SPARSER-th visit."""
    fits, flags = list(fitted_in(half).fits), fitted_in(half).measurements["flags"].copy()
    for row, in_full in chosen.items():
        fits[row], flags[row] = fitted_in(whole).fits[row], table["flags"][row]
        if not in_full:
            every = np.arange(TOAS)[::-1] % SPARSER == 0
            thinned = with_rows(table.take([row]), lambda t, every=every: (t < 0) | every)
            (fits[row],) = fitted_in(raybrake.noise(thinned, **QUIET)).fits
    return real_width(raybrake.Measurements(table.columns | {"flags": flags}), fits)


def one_population(seed):
    rng = np.random.default_rng([seed, 29])
    table = decades.table(decades.population(rng, "rising", loud=False, count=PULSARS, years=2 * YEARS, toas=TOAS))
    half, whole = (raybrake.noise(each, **QUIET) for each in (without_last(table, YEARS), table))
    plan = raybrake.forecast(raybrake.fit(half, population="torque", draws=100), YEARS, observations=BUDGET, **QUIET)
    real, mu = real_width(table, fitted_in(whole).fits), plan.summary["mu_pl"]
    rows = plan.to_frame().set_index("name").loc[table["name"]].reset_index().query("proposed_observations > 0")
    lists = [dict(rows["proposed_observations"] == rows["observations"])]
    lists += [
        dict.fromkeys(order[: BUDGET * 2 // TOAS], True) for order in (rng.permutation(PULSARS), np.argsort(table.ages))
    ]
    of_lists = [with_a_list(table, half, whole, chosen) / mu["width_now"] for chosen in lists]
    long_term = compare(plan, whole, "n_long_term", "long_term_width")[1]
    of_mu = mu["width_q05"] < real < mu["width_q95"], mu["width_median"] / real
    return (*compare(plan, whole), long_term, table.has_flag("glitch")), (*of_mu, *of_lists)


def describe(what, holds, ratio):
    low, median, high = np.quantile(ratio, (0.16, 0.5, 0.84))
    return (
        f"{len(holds)} {what}: {np.mean(holds):.0%} in range; forecast over real {median:.2f} ({low:.2f} to {high:.2f})"
    )


def simulated(count):
    found = []
    for seed in range(count):
        found.append(one_population(seed))
        print(np.round(found[-1][1], 2), file=sys.stderr)
        if len(found) in (5, 10, 20, 35, count):
            pulsars, populations = zip(*found, strict=True)
            holds, ratio, long_term, glitching = np.hstack(pulsars)
            glitching, (mu_holds, mu_ratio, *lists) = glitching > 0, np.transpose(populations)
            print(describe("pulsars", holds, ratio), f"; long-term {np.median(long_term):.2f}", sep="")
            print(describe("of them with glitches", holds[glitching], ratio[glitching]))
            print(describe("populations", mu_holds, mu_ratio))
            changes = ", ".join(f"{np.exp(np.log(each).mean()):.3f}" for each in lists)
            print(f"μ's width over today's, for the proposed, a random and the youngest list: {changes}\n", flush=True)


def real(path, years):
    table = raybrake.read_measurements(path, residuals=True)
    table = table.take(np.array([(own.t < own.t[-1] - years * decades.YEAR).sum() >= 20 for own in table.residuals]))
    table = table.take(table["t_obs_days"] > 1.7 * 365.25 * years)
    half, whole = (raybrake.noise(each, progress=False) for each in (without_last(table, years), table))
    plan = raybrake.forecast(raybrake.fit(half, engine="quadrature", population="gaussian"), years, progress=False)
    print(describe("pulsars", *compare(plan, whole)))
    mu, later = plan.summary["mu_pl"], raybrake.fit(whole, engine="quadrature", population="gaussian").summary["mu_pl"]
    print("μ: from {width_now:.3g} to {width_median:.3g} ({width_q05:.3g} to {width_q95:.3g});".format(**mu), end=" ")
    print(f"really {later['q95'] - later['q05']:.3g}. The best pulsar: {plan.summary['per_pulsar'][0]}")
    print("Its real width:", whole.to_frame().set_index("name").eval("n_q95 - n_q05")[plan.columns["name"][0]])


if __name__ == "__main__":
    simulated(int(sys.argv[2])) if sys.argv[1] == "simulated" else real(sys.argv[1], float(sys.argv[2]))
