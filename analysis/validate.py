"""Run every validation as a raybrake sweep, and write the manual's tables from the stores.

    python -m analysis.validate --out validation [--address HOST:PORT] [--quick] [NAME ...]

The same command resumes. A full run replaces the tables in docs/validation.md, and any other only prints them.
"""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import raybrake
from analysis import simulators
from analysis.generators import decades, young
from raybrake.probability.uniformity import uniformity_p
from raybrake.results.page.prose import label
from raybrake.results.study.tally import tally_study

MANUAL = Path(__file__).parents[1] / "docs" / "validation.md"
_REAL = {"likelihood": "spectral", "priors": "real", "engine": "quadrature"}


def _name(study):
    return study.url.rpartition("/")[2].removesuffix(".zarr")


def _case(cell):
    return ", ".join(map(str, cell.swept.values())) or cell.settings.get("kind", "")


def _full_case(study, cell):
    return f"{_name(study)}: {_case(cell)}" if cell.swept else _name(study)


def _share(cell, name):
    return f"{cell.coverage(name):.0%}" if name in cell.parameters else "–"


def _start(cell):
    failed = f", and {cell.tally['failed']} failed" if cell.tally["failed"] else ""
    return {"Case": _case(cell), "Fits": f"{cell.tally['done']}{failed}", "Outcome": cell.summary().outcome or "–"}


def single_pulsars(study):
    for cell in study.cells:
        index, *others = (name for name in ("n_between", "n_long_term", "m_between") if name in cell.parameters)
        ranks = cell.ranks(index)
        central = ranks[len(ranks) // 4 : -len(ranks) // 4].sum() / ranks.sum()
        row = _start(cell) | {"90% covers": _share(cell, index), "50% covers": f"{central:.0%}"}
        row["Median width"] = f"{float(f'{cell.width(index):.2g}'):g}"
        yield row | ({"90% covers m": _share(cell, "m_between")} if others else {})


def populations(study):
    for cell in study.cells:
        row = _start(cell) | {"μ covered": _share(cell, "mu_pl"), "σ covered": _share(cell, "sigma_pl")}
        row["Median width of μ"] = f"{cell.width('mu_pl'):.2g}"
        yield row | ({"Fails the check of fit": f"{cell.mean('misfit'):.0%}"} if "misfit" in cell.tally else {})


def campaigns(study):
    headings = {"span_years": "Span (yr)", "cadence_days": "Cadence (d)", "toa_err_us": "TOA error (µs)"}
    for cell, row in zip(study.cells, populations(study), strict=True):
        settings = {heading: f"{cell.swept[key]:.0f}" for key, heading in headings.items()}
        yield settings | {key: value for key, value in row.items() if key not in ("Case", "Outcome")}


def ranks(study):
    for cell in study.cells:
        summary = cell.summary()
        p_values = {label(name): uniformity_p(each) for name, each in cell.judged_ranks.items()}
        p_values["the fit to the data"] = summary.data_p
        least = min(p_values, key=p_values.get)
        row = _start(cell) | {"Case": _full_case(study, cell)}
        row |= {label(name): _share(cell, name) for name in ("mu_pl", "sigma_pl", "n_pl", "chi")}
        row["Most precise n_pl"] = f"{summary.informative_coverage90:.0%}"
        row["Contraction of μ_pl"] = f"{summary.contraction['mu_pl']:z.2f}" if "mu_pl" in summary.contraction else "–"
        yield row | {"Least p": f"{p_values[least]:.2g} ({least}), of {len(p_values)}"}


def preferences(study):
    for case in study.summary("threads").preferred:
        row = {"Injected": case.settings["injected_law"], "Samples": case.samples}
        row |= {f"{law} preferred": f"{share:.0%}" for law, share in case.shares.items()}
        yield row | {"A wrong law, by ln B over 3": f"{case.strongly_wrong:.0%}"}


class Validation(NamedTuple):
    """A study's settings, and the table of the manual that gets its `rows`."""

    table: str
    rows: Callable
    settings: dict


def _alone(table, simulator, kinds, error):
    settings = {"simulator": simulator, "kind": list(kinds), "until_error": error}
    return Validation(table, single_pulsars, _REAL | settings)


def _from_the_prior(preset, error, **changes):
    return Validation("priors", ranks, {"spec": preset, "until_error": error, "keep": "population"} | changes)


def _analysed(table, kinds, error, pulsars, **method):
    settings = {"simulator": simulators.population, "kind": kinds, "pulsars": pulsars, "until_error": error}
    return Validation(table, populations, settings | {"pipeline": "analyse", "check_fit": True} | method)


_GLITCHING = ["giant", "giant at any phase", "decades", "creep", "two-fluid", "noisy sawtooth"]
_WITHOUT_GLITCHES = ["growing field", "decaying field", "steep torque", "steady"]
_QUOTED = _REAL | {"likelihood": "quoted", "until_error": 0.02}
_SELECTED = {"simulator": simulators.significant_indices, "selection": ["none", "significant:2"]}
_CAMPAIGNS = {"spec": "analyse", "until_error": 0.06, "points": 4, "ranges": {"span_years": [5, 25]}}
_CAMPAIGNS |= {"log_ranges": {"cadence_days": [20, 120], "toa_err_us": [30, 3000]}}
VALIDATIONS = {
    "selection": Validation("selection", populations, _QUOTED | _SELECTED),
    "campaigns": Validation("campaigns", campaigns, _CAMPAIGNS),
    "torque": _analysed("torque", [*_GLITCHING, *_WITHOUT_GLITCHES, "wide"], 0.06, 8),
    "plain": _analysed("plain", ["giant", "growing field"], 0.095, 20, population="gaussian", index="long_term"),
    "sbc": _from_the_prior("sbc", 0.02),
    "blind": _from_the_prior("sbc", 0.02, likelihood=simulators.blind),
    "sbc-learned": _from_the_prior("sbc-learned", 0.03),
    "sbc-parts": _from_the_prior("sbc-parts", 0.017),
    "sbc-torque": _from_the_prior("sbc-torque", 0.02),
    "sbc-laws": _from_the_prior("sbc-laws", 0.02),
    "laws": Validation("laws", preferences, {"spec": "laws", "realizations": 10, "pulsars": 5}),
    "cycles": _alone("cycles", simulators.glitching_pulsar, ["creep", "two-fluid", "sawtooth", "avalanche"], 0.03),
    "power-laws": _alone("power-laws", simulators.power_law, simulators.POWER_LAWS, 0.04),
    "young": _alone("young", simulators.young_pulsar, [kind for kind in young.KINDS if kind != "two slopes"], 0.04),
    "two-slopes": _alone("young", simulators.young_pulsar, ["two slopes"], 0.017),
    "decades": _alone("decades", simulators.long_series, decades.KINDS, 0.06),
}


def _smaller(settings):
    """Two cases of each, with one small sample."""
    cut = {key: values[:2] if isinstance(values, list) else values for key, values in settings.items()}
    cut |= {"pulsars": 2} if settings.keys() & {"pulsars", "spec"} else {}
    return cut | {"realizations": 1} | ({"points": 2} if "points" in settings else {})


def markdown(rows):
    headings = list(dict.fromkeys(key for row in rows for key in row))
    lines = [headings, ["---"] * len(headings), *([row.get(key, "–") for key in headings] for row in rows)]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def with_tables(page, tables):
    """Each table takes the place of that below its comment."""
    for name, text in tables.items():
        page, count = re.subn(rf"(?<=<!-- {name} -->\n)(\|.*\n)*", lambda _, text=text: text, page)
        if count != 1:
            raise ValueError(f"{MANUAL.name} has {count} places for the table {name}.")
    return page


def outcomes(study):
    """One row for a whole validation, which names each case that fails."""
    found = [(cell.label if cell.swept else "its only case", cell.summary().outcome) for cell in study.cells]
    counts = {each.capitalize(): sum(outcome == each for _, outcome in found) for each in ("pass", "undecided", "fail")}
    failing = "; ".join(case for case, outcome in found if outcome == "fail")
    return {"Validation": _name(study), **counts, "The cases that fail": failing or "–"}


def validate(out, names, *, quick=False, address=None):
    """The manual's tables, under their names."""
    rows = {"outcomes": []}
    with raybrake.ray_session(None, address), raybrake.dask_scheduler(address) as scheduler:
        for name in names:
            table, rows_of, settings = VALIDATIONS[name]
            store = f"{out}/{name}.zarr"
            raybrake.study(out=store, address=address, **(_smaller(settings) if quick else settings))
            study = tally_study(store, scheduler)
            rows.setdefault(table, []).extend(own := list(rows_of(study)))
            if any(row.get("Outcome", "–") != "–" for row in own):
                rows["outcomes"].append(outcomes(study))
            print(f"{name}, {study.cpu_hours:.2f} CPU hours\n{markdown(own)}", flush=True)
    return {table: markdown(own) for table, own in rows.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of: {', '.join(VALIDATIONS)}")
    parser.add_argument("--out", required=True, help="the folder or URL of the stores")
    parser.add_argument("--address", help="join this Ray cluster")
    parser.add_argument("--quick", action="store_true", help="only show that each one runs")
    options = parser.parse_args()
    if unknown := set(options.names) - set(VALIDATIONS):
        parser.error(f"there is no validation {min(unknown)}")
    found = validate(options.out, options.names or VALIDATIONS, quick=options.quick, address=options.address)
    if not (options.names or options.quick):
        MANUAL.write_text(with_tables(MANUAL.read_text(encoding="utf-8"), found), encoding="utf-8")
