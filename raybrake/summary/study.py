"""Coverage, errors and PP curves of a study."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from raybrake.compiled import Floats
from raybrake.files.columns import DAY
from raybrake.files.text import PathLike
from raybrake.population.catalogue import STAND_IN
from raybrake.store.format import locate, read_header
from raybrake.store.sweep import FAILED, Cell
from raybrake.summary.reduce import Bins, Chunk, Tally, describe, plain, swept, tally_cells
from raybrake.summary.uniformity import uniformity_p

PARAMETERS = ("mu_pl", "sigma_pl", "n_pl", "chi")
RANK_BINS = Bins(0, 1, 100)
LOG_BINS = Bins(-8, 8, 1600)  # log₁₀ of errors and widths
BAYES_BINS = Bins(-50, 150, 2000)
STRONG_EVIDENCE = 3.0  # in ln(Bayes factor): odds of 20 to 1
_FAILURES_LISTED = 20


def noise_scatter(chi: Any, nu: Any, nudot: Any, span_days: Any) -> Any:
    """χ s, the paper's standard deviation of n_meas about n_pl."""
    return chi * nu / nudot**2 / np.sqrt(span_days * DAY)


def is_covered(rank: Any) -> Any:
    return abs(rank - 0.5) <= 0.45


def _log10(values: Floats) -> Floats:
    return np.log10(np.maximum(values, 1e-300))


def _tally(chunk: Chunk) -> Tally:
    tally: Tally = {"unconverged": int((chunk.read("converged") == 0).sum())}
    mixture = chunk.settings["population"] == "mixture"
    for name in (*PARAMETERS, *(("mu_1", "mu_2", "weight_1") if mixture else ())):
        rank = chunk.read(f"{name}_rank")
        tally[f"covered/{name}"], tally[f"counted/{name}"] = is_covered(rank).sum(), np.isfinite(rank).sum()
        # Pulsars of one realization share its hyperparameters, so only one of each is independent.
        tally[f"ranks/{name}"] = RANK_BINS.fill(rank[:, 0] if rank.ndim > 1 else rank)
        tally[f"err/{name}"] = LOG_BINS.fill(_log10(chunk.read(f"{name}_err")))
        if name == "chi":
            missed = ~is_covered(rank)
        elif rank.ndim == 1:
            tally[f"width/{name}"] = LOG_BINS.fill(_log10(np.ptp(chunk.read(f"{name}_quantiles"), axis=1)))
    scatter = noise_scatter(*map(chunk.read, ("chi_true", "nu_hz", "nudot_hz_s", "t_obs_days")))
    displaced = abs(chunk.read("n_meas") - chunk.read("n_pl_true")) > scatter
    tally["category_I"], tally["category_II"] = (missed & displaced).sum(), (missed & ~displaced).sum()
    tally["informative"] = chunk.read("informative_pulsars").sum()
    if mixture:
        factors = chunk.read("log_bayes_factor")
        tally["bayes"], tally["favoured"] = BAYES_BINS.fill(factors), (factors > STRONG_EVIDENCE).sum()
    return tally


@dataclass(frozen=True)
class CellSummary:
    """`swept` holds the settings that tell this cell from the others."""

    index: Cell
    settings: dict[str, Any]
    swept: dict[str, Any]
    tally: Tally

    @property
    def label(self) -> str:
        return describe(self.swept)

    @property
    def parameters(self) -> list[str]:
        return [key.removeprefix("counted/") for key, count in self.tally.items() if "counted/" in key and count]

    def coverage(self, name: str) -> float:
        count = self.tally.get(f"counted/{name}")
        return self.tally[f"covered/{name}"] / count if count else np.nan

    def mean(self, quantity: str) -> float:
        return self.tally[quantity] / self.tally["done"] if quantity in self.tally else np.nan

    def quantile(self, quantity: str, level: float) -> float:
        """Of "err/NAME" or "width/NAME", to within the bins' 2%."""
        return 10 ** LOG_BINS.quantile(self.tally[quantity], level) if quantity in self.tally else np.nan

    def to_dict(self) -> dict[str, Any]:
        tally, done = self.tally, self.tally["done"]
        names = dict.fromkeys((*PARAMETERS, *self.parameters))
        shown = ("pulsars", "likelihood", "engine", "truth")
        summary = {
            "settings": {key: self.settings[key] for key in shown} | self.swept,
            "realizations": self.settings["realizations"],
            "done": done,
            "failed": tally["failed"],
            "unconverged": tally.get("unconverged", 0),
            "coverage90": {name: self.coverage(name) for name in names},
            "uniformity_p": {name: uniformity_p(tally[f"ranks/{name}"]) if done else None for name in names},
            "median_err": {name: self.quantile(f"err/{name}", 0.5) for name in names},
            "median_width90": {name: self.quantile(f"width/{name}", 0.5) for name in PARAMETERS[:2]},
            "informative_pulsars": self.mean("informative"),
        }
        if "bayes" in tally:
            summary["median_log_bayes_factor"] = BAYES_BINS.quantile(tally["bayes"], 0.5)
            summary["mixture_favoured"] = self.mean("favoured")
        return plain(summary)


@dataclass(frozen=True)
class StudySummary:
    url: str
    header: dict[str, Any]
    cells: list[CellSummary]

    def failures(self) -> list[dict[str, Any]]:
        """The first few failed realizations, with what is needed to replay them."""
        found: list[dict[str, Any]] = []
        group: Any = zarr.open_group(self.url, mode="r")
        for number, cell in enumerate(self.cells):
            if cell.tally["failed"] and len(found) < _FAILURES_LISTED:
                for row in np.flatnonzero(group["status"][cell.index] == FAILED)[: _FAILURES_LISTED - len(found)]:
                    reason = str(group["failure"][(*cell.index, slice(row, row + 1))][0])
                    found.append(
                        {"cell": number, "realization": int(row), "seed": self.header["seed"], "reason": reason}
                    )
        return found

    def warnings(self) -> list[str]:
        done, failed, unconverged = (
            sum(cell.tally.get(key, 0) for cell in self.cells) for key in ("done", "failed", "unconverged")
        )
        total, found = len(self.cells) * self.header["spec"]["realizations"], []
        if done + failed < total:
            found.append(
                f"Only {done + failed:,} of {total:,} fits are stored. If no run is going, run the command again."
            )
        if failed:
            found.append(
                f"{failed:,} fits failed. Run again with --retry-failed, or look at one with 'raybrake replay'."
            )
        if unconverged:
            found.append(f"{unconverged:,} of {done:,} fits have a convergence warning. They are stored and counted.")
        if STAND_IN in self.header["inputs"]["catalogue"]:
            found.append("Pulsars come from a stand-in for the ATNF catalogue. For real ones, give --catalogue.")
        return found

    def to_dict(self) -> dict[str, Any]:
        cells = [cell.to_dict() for cell in self.cells]
        return {
            "kind": "study",
            "store": self.url,
            "cells": cells,
            "failures": self.failures(),
            "warnings": self.warnings(),
        }


def summarise_study(store: PathLike, scheduler: Any = None) -> StudySummary:
    """Reduce a study's store, finished or not, a chunk at a time. `scheduler` is Dask's."""
    url, header = locate(store), read_header(store, "study")
    cells = [
        CellSummary(index, settings, {key: settings[key] for key in swept(header["spec"])}, tally)
        for index, settings, tally in tally_cells(url, header["spec"], _tally, scheduler)
    ]
    return StudySummary(url, header, cells)


def grouped(cells: Sequence[CellSummary], along: str) -> dict[str, list[CellSummary]]:
    """Cells that differ only in one setting, under a label of the others."""
    groups: dict[str, list[CellSummary]] = {}
    for cell in cells:
        groups.setdefault(describe({key: value for key, value in cell.swept.items() if key != along}), []).append(cell)
    return groups
