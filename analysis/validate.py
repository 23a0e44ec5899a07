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
from raybrake.results.study.tally import tally_study

MANUAL = Path(__file__).parents[1] / "docs" / "validation.md"
_REAL = {"likelihood": "spectral", "priors": "real", "engine": "quadrature"}
_QUICK = {"realizations": 1, "pulsars": 2}


def _case(cell):
    return ", ".join(map(str, cell.swept.values())) or cell.settings.get("kind", "")


def _share(cell, name):
    return f"{cell.coverage(name):.0%}" if name in cell.parameters else "–"


def _start(cell):
    failed = f", and {cell.tally['failed']} failed" if cell.tally["failed"] else ""
    return {"Case": _case(cell), "Fits": f"{cell.tally['done']}{failed}"}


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


def ranks(study):
    for cell in study.cells:
        p_values = {name: uniformity_p(cell.ranks(name)) for name in cell.parameters}
        least = min(p_values, key=p_values.get)
        row = _start(cell) | {"Case": study.url.rpartition("/")[2].removesuffix(".zarr")}
        row["Case"] += f": {_case(cell)}" if cell.swept else ""
        row |= {name: _share(cell, name) for name in ("mu_pl", "sigma_pl", "n_pl", "chi", "m_between")}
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


def _alone(table, simulator, kinds, realizations):
    settings = {"simulator": simulator, "kind": list(kinds), "realizations": realizations}
    return Validation(table, single_pulsars, _REAL | settings)


def _from_the_prior(preset, realizations, **changes):
    return Validation("priors", ranks, {"spec": preset, "realizations": realizations, "keep": "population"} | changes)


def _populations(table, kinds, realizations, pulsars, **method):
    settings = {"simulator": simulators.population, "check_fit": True, "kind": kinds, "pulsars": pulsars}
    return Validation(table, populations, _REAL | settings | {"realizations": realizations} | method)


_GLITCHING = ["giant", "giant at any phase", "decades", "creep", "two-fluid", "noisy sawtooth"]
_WITHOUT_GLITCHES = ["growing field", "decaying field", "steep torque", "steady"]
_SELECTED = {"simulator": simulators.significant_indices, "likelihood": "quoted", "realizations": 200}
_PARTS = {"simulator": simulators.from_the_prior, "priors": simulators.PARTS_PRIORS, "noise_prior": "fixed"}
VALIDATIONS = {
    "selection": Validation("selection", populations, _REAL | _SELECTED | {"selection": ["none", "significant:2"]}),
    "torque": _populations("torque", _GLITCHING + _WITHOUT_GLITCHES, 25, 8, population="torque"),
    "cycles": _alone("cycles", simulators.glitching_pulsar, ("creep", "two-fluid", "sawtooth"), 200),
    "sbc-laws": _from_the_prior("sbc-laws", 300),
    "laws": Validation("laws", preferences, {"spec": "laws", "realizations": 10, "pulsars": 5}),
    "avalanche": _alone("cycles", simulators.glitching_pulsar, ["avalanche"], 60),
    "wide": _populations("torque", ["wide"], 10, 8, population="torque"),
    "plain": _populations("plain", ["giant", "growing field"], 10, 20, index="long_term"),
    "sbc-parts": Validation("priors", ranks, _REAL | _PARTS | {"realizations": 500}),
    "sbc-torque": _from_the_prior("sbc-torque", 200),
    "sbc": _from_the_prior("sbc", 200),
    "sbc-learned": _from_the_prior("sbc-learned", 100),
    "power-laws": _alone("power-laws", simulators.power_law, simulators.POWER_LAWS, 60),
    "young": _alone("young", simulators.young_pulsar, [kind for kind in young.KINDS if kind != "two slopes"], 40),
    "two-slopes": _alone("young", simulators.young_pulsar, ["two slopes"], 400),
    "decades": _alone("decades", simulators.long_series, decades.KINDS, 20),
}


def _smaller(settings):
    """Two cases of each, with one small sample."""
    cut = {key: values[:2] if isinstance(values, list) else values for key, values in settings.items()}
    return cut | {key: value for key, value in _QUICK.items() if key in settings or "spec" in settings}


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


def validate(out, names, *, quick=False, address=None):
    """The manual's tables, under their names."""
    rows = {}
    with raybrake.ray_session(None, address), raybrake.dask_scheduler(address) as scheduler:
        for name in names:
            table, rows_of, settings = VALIDATIONS[name]
            store = f"{out}/{name}.zarr"
            raybrake.study(out=store, address=address, **(_smaller(settings) if quick else settings))
            rows.setdefault(table, []).extend(own := list(rows_of(tally_study(store, scheduler))))
            print(f"{name}\n{markdown(own)}", flush=True)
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
