"""Which reading of the paper's recipe gives its numbers? Give it the store of specs/readings.toml."""

import sys
from collections import defaultdict

import numpy as np
import pandas as pd

import raybrake
from raybrake.results.reproduction.paper import compare_study
from raybrake.results.study.realizations import select_cell
from raybrake.results.study.tally import tally_study
from raybrake.studies.scoring import is_covered, noise_scatter

UNSTATED = ("nudot_min", "toa_err_us", "epochs")


def categories(cell):
    """The median counts in categories I and II, for each way to read "displaced by ≳ χs". The paper has 29 and 2."""
    scatter = noise_scatter(*(cell[name] for name in ("chi_true", "nu_hz", "nudot_hz_s", "t_obs_days")))
    displacement, missed = abs(cell["n_meas"] - cell["n_pl_true"]), ~is_covered(cell["chi_rank"])
    readings = {
        "over χs": (missed, displacement > scatter),
        "overestimates only": (cell["chi_rank"] < 0.05, displacement > scatter),
        "|n_meas| over χs": (missed, abs(cell["n_meas"]) > scatter),
        "over χs/2": (missed, displacement > scatter / 2),
    }
    return {
        name: "{:.0f}, {:.0f}".format(*(np.median((counted & side).sum("pulsar")) for side in (far, ~far)))
        for name, (counted, far) in readings.items()
    }


summary, store = tally_study(sys.argv[1], "threads"), raybrake.open_store(sys.argv[1]).to_dataset().load()
rows = defaultdict(lambda: {"inside": 0, "of": 0})
for cell in summary.cells:
    row, compared = rows[tuple(cell.settings[key] for key in UNSTATED)], list(compare_study([cell], store))
    row["inside"] += sum(each.agrees for each in compared)
    row["of"] += len(compared)
    if cell.settings["pulsars"] == 100:
        row |= categories(select_cell(store, cell))
print(pd.DataFrame(rows).T.rename_axis(UNSTATED).sort_values("inside", ascending=False, kind="stable").to_string())
