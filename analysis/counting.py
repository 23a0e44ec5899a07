"""Map where counting works, over cadence, noise and the size of glitches, and score the glitches that are then fitted.

    python -m analysis.counting [--each 12] [--counts-only] [--out rows.json]

It prints the tables of docs/counting.md.
"""

import argparse
import concurrent.futures
import itertools
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import threadpoolctl

import raybrake
from analysis.generators import bare_toas
from analysis.validate import markdown
from raybrake.timing.observed import measure_pulsar
from raybrake.timing.prepare import Preparer

CADENCES = {"7 d": (7, None), "7 d, at transit": (7, 3), "30 d": (30, None), "90 d": (90, None)}
RED_TURNS = (0.01, 0.3, 10)
GLITCH_SIZES = (1e-9, 1e-7, 1e-6, 3e-5)
_TO_90_PERCENT = 1.645
_QUANTITIES = {
    "mjd": "Epoch",
    "total_dnu_over_nu": "Whole Δν/ν",
    "dnu_over_nu": "Lasting Δν/ν",
    "dnudot_over_nudot": "Δν̇/ν̇",
    "recovered_share": "Q",
    "recovery_days": "τ",
}


def measured(par):
    return measure_pulsar(Preparer(None, None, False).prepare(par, par.with_suffix(".tim")))


def wrong_and_certain(made, found):
    """For each step from one sound TOA to the next.

    An alias is not wrong where ν is said to be aliased. Nor is a whole turn in a backend's offset, which no data show.
    """
    rows, mjd = np.flatnonzero(~made.is_outlier), found.source.mjd
    ahead = found.source.pulses - made.pulses
    slips = min((np.diff((ahead + turns * made.is_second_backend)[rows]) for turns in (0, -1, 1)), key=np.count_nonzero)
    doubts = np.isin(np.arange(mjd.size), found.model.doubtful_gaps).cumsum()[rows]
    is_certain, seconds = np.diff(doubts) == 0, np.diff(mjd[rows]) * bare_toas.DAY
    for run in np.unique(doubts[1:]) if found.aliases else ():
        own, step = is_certain & (doubts[1:] == run), found.aliases[0].step
        if own.any() and mjd[rows[1:]][own][0] >= found.aliases[0].mjd:
            slips[own] -= np.rint(np.rint(slips[own].sum() / seconds[own].sum() / step) * step * seconds[own])
    return slips != 0, is_certain


def _glitch_misses(made, columns, cadence):
    """For each true glitch that is found, by how many of its errors each quantity misses."""
    fitted = pd.DataFrame(columns)
    for true in made.glitches:
        near = fitted[abs(fitted["mjd"] - true.mjd) < 10 * cadence] if len(fitted) else fitted
        if len(near):
            row = near.loc[near["total_dnu_over_nu"].fillna(0).idxmax()]
            values = true.mjd, true.size, true.size * (1 - true.recovered), true.nudot_size, true.recovered
            truths = dict(zip(_QUANTITIES, (*values, true.days if true.recovered else np.nan), strict=True))
            if np.isfinite(step := row["alias_step"]):
                truths["total_dnu_over_nu"] = truths["dnu_over_nu"] = truths["recovered_share"] = np.nan
                yield {"alias_remains": bool(row["alias_least"] - step / 2 < true.size < row["alias_most"] + step / 2)}
            with np.errstate(all="ignore"):  # Q and its error are both zero where no recovery is allowed
                yield {name: (row[name] - truth) / row[f"{name}_err"] for name, truth in truths.items()}


def simulated(cadence, red_turns, glitch_size, seed):
    days, transit = CADENCES[cadence]
    cell = list(CADENCES).index(cadence), RED_TURNS.index(red_turns), GLITCH_SIZES.index(glitch_size)
    settings = {"red_turns": red_turns, "glitch_size": glitch_size, "visits": min(200, 9000 // days)}
    return bare_toas.pulsar(
        np.random.default_rng([seed, *cell]), cadence_days=days, transit_minutes=transit, **settings
    )


def trial(cadence, red_turns, glitch_size, seed, counts_only):
    made = simulated(cadence, red_turns, glitch_size, seed)
    row = {"cadence": cadence, "red_turns": red_turns, "glitch_size": glitch_size, "seed": seed}
    row["gaps"] = int((~made.is_outlier).sum() - 1)
    with tempfile.TemporaryDirectory() as folder, threadpoolctl.threadpool_limits(1):
        try:
            found = measured(made.write(Path(folder)))
        except raybrake.InputError:
            return row | {"refused": 1, "certain": 0, "wrong": 0}
        is_wrong, is_certain = wrong_and_certain(made, found)
        row |= {"refused": 0, "certain": int(is_certain.sum()), "wrong": int((is_wrong & is_certain).sum())}
        if counts_only:
            return row
        fit = raybrake.noise(raybrake.Measurements.from_solutions(["psr"], [found]), workers=1, progress=False)
    row |= {key: float(fit.columns[key][0]) for key in ("n_q05", "n_median", "n_q95", "converged")}
    return row | {"glitches": list(_glitch_misses(made, fit.glitches, CADENCES[cadence][0]))}


def tables(rows):
    frame = pd.DataFrame(rows)
    cells = []
    for (cadence, red_turns), group in frame.groupby(["cadence", "red_turns"], sort=False):
        shares = {
            f"Δν/ν = {size:g}": own["certain"].sum() / own["gaps"].sum() for size, own in group.groupby("glitch_size")
        }
        cells.append(
            {"Cadence": cadence, "Noise (turns)": f"{red_turns:g}"} | {k: f"{v:.0%}" for k, v in shares.items()}
        )
        cells[-1] |= {"Refused": f"{group['refused'].mean():.0%}", "Wrong": group["wrong"].sum()}
    yield markdown(cells)
    yield f"{frame['wrong'].sum()} of {frame['certain'].sum():,} certain gaps are wrong, in {len(frame)} pulsars.\n"
    if "n_median" not in frame:
        return
    fitted = frame.dropna(subset="n_median")
    covers = (fitted["n_q05"] < bare_toas.INDEX) & (fitted["n_q95"] > bare_toas.INDEX)
    miss = abs(fitted["n_median"] - bare_toas.INDEX) / (fitted["n_q95"] - fitted["n_q05"])
    yield f"n is covered in {covers.mean():.0%}. The worst misses by {miss.max():.1f} widths.\n"
    misses = pd.DataFrame([each for own in fitted["glitches"] for each in own])
    given = {heading: misses[name].dropna() for name, heading in _QUANTITIES.items()}
    yield markdown(
        [
            {"Quantity": k, "Glitches": len(v), "90% covers": f"{(abs(v) < _TO_90_PERCENT).mean():.0%}"}
            for k, v in given.items()
        ]
    )
    if "alias_remains" in misses:
        remains = misses["alias_remains"].dropna()
        yield f"Of {len(remains)} aliased glitches, {remains.sum()} have their true size among those that remain.\n"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--each", type=int, default=12, help="pulsars in each cell")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--counts-only", action="store_true", help="do not fit the noise")
    parser.add_argument("--out", type=Path, help="keep each pulsar's row here")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.each)
    trials = itertools.product(CADENCES, RED_TURNS, GLITCH_SIZES, seeds, [options.counts_only])
    with concurrent.futures.ProcessPoolExecutor() as pool:
        results = list(pool.map(trial, *zip(*trials, strict=True)))
    if options.out:
        options.out.write_text(json.dumps(results))
    print(*tables(results), sep="\n")
