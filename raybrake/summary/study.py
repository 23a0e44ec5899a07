"""Coverage, errors and PP curves of a study."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from raybrake.compiled import Floats
from raybrake.files.text import PathLike
from raybrake.inputs.catalogue import STAND_IN
from raybrake.population.posterior import STRONG_EVIDENCE
from raybrake.population.trend import NO_TREND
from raybrake.store.format import open_store, read_header
from raybrake.store.layout import FAILED, Cell
from raybrake.store.storage import locate, patiently
from raybrake.studies.scoring import PULSAR_COUNTS, count_pulsars, is_covered
from raybrake.studies.sweep import stored_cells
from raybrake.summary.preference import model_axis, preferences
from raybrake.summary.reduce import Bins, Chunk, Tally, describe, plain, swept, tally_cells
from raybrake.summary.uniformity import uniformity_p
from raybrake.summary.verdict import judge

PARAMETERS = ("mu_pl", "sigma_pl", "n_pl", "chi")
RANK_BINS = Bins(0, 1, 100)
LOG_BINS = Bins(-8, 8, 1600)  # log₁₀ of errors and widths
BAYES_BINS = Bins(-50, 150, 2000)
_FAILURES_LISTED = 20
_INFORMATION_UNIT = 2.0**-32


def is_own(settings: Mapping[str, Any]) -> bool:
    """Whether a study has a user's simulator or Stan program, and so holds only its truths."""
    return bool(settings.get("simulator") or settings.get("stan_program"))


def _log_bins(values: Floats) -> NDArray[np.int64]:
    return LOG_BINS.fill(np.log10(np.maximum(values, 1e-300)))


def _tally_pulsars(chunk: Chunk) -> Tally:
    """Pulsars of one realization share its hyperparameters, so only the first of each gives an independent rank."""
    read = functools.partial(chunk.read, each_pulsar=True)
    if chunk.settings.get("keep") == "population":
        counts = {name: chunk.read(name) for name in PULSAR_COUNTS}
    else:
        counts = count_pulsars(read)
    tally: Tally = {name: int(counts[name].sum()) for name in ("category_I", "category_II")}
    for name in ("n_pl", "chi"):
        first = read(f"{name}_rank")[:, 0]
        tally["covered", name] = int(counts[f"{name}_covered"].sum())
        tally["counted", name] = int(np.isfinite(first).sum()) * chunk.settings["pulsars"]
        if name == "chi" and chunk.settings.get("like"):  # quoted indices have none
            tally["counted", name] = int(sum(counts[key].sum() for key in ("chi_covered", "category_I", "category_II")))
        tally["ranks", name] = RANK_BINS.fill(first)
        tally["err", name] = _log_bins(read(f"{name}_err"))
    return tally


def _scored(chunk: Chunk) -> list[str]:
    """The store's own variables say which parameters it has, so a user's model need not be run to learn them."""
    names = (key.removesuffix("_rank") for key in chunk.group if key.endswith("_rank"))
    return [name for name in names if is_own(chunk.settings) or name not in ("n_pl", "chi")]


def tally_fits(chunk: Chunk) -> Tally:
    """Whole numbers only, so that the order in which tallies are added cannot change their sum."""
    tally: Tally = {"unconverged": int((chunk.read("converged") == 0).sum())}
    for name in _scored(chunk):
        rank = chunk.read(f"{name}_rank")
        tally["covered", name] = int(is_covered(rank).sum())
        tally["counted", name] = int(np.isfinite(rank).sum())
        tally["ranks", name] = RANK_BINS.fill(rank)
        tally["err", name] = _log_bins(chunk.read(f"{name}_err"))
        tally["width", name] = _log_bins(np.ptp(chunk.read(f"{name}_quantiles"), axis=1))
    if "misfit" in chunk.group and chunk.settings["check_fit"]:
        tally["misfit"] = int((chunk.read("misfit") == 1).sum())
    if is_own(chunk.settings):
        return tally
    tally["informative"] = int(np.rint(chunk.read("informative_pulsars") / _INFORMATION_UNIT).astype(np.int64).sum())
    if chunk.settings.get("trend", NO_TREND) != NO_TREND:
        tally["trend_favoured"] = int((chunk.read("log_bayes_trend") > STRONG_EVIDENCE).sum())
    elif chunk.settings["population"] != "gaussian":
        factors = chunk.read("log_bayes_factor")
        tally["bayes"] = BAYES_BINS.fill(factors)
        tally["favoured"] = int((factors > STRONG_EVIDENCE).sum())
    return tally | _tally_pulsars(chunk)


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
        names = dict.fromkeys((*PARAMETERS, *sorted(key[1] for key in self.tally if key[0] == "counted")))
        return [name for name in names if self.tally.get(("counted", name))]

    @property
    def informative_pulsars(self) -> float:
        return self.mean("informative") * _INFORMATION_UNIT

    def ranks(self, name: str) -> NDArray[np.int64]:
        """The histogram of the truths' ranks."""
        return self.tally["ranks", name]

    def coverage(self, name: str) -> float:
        count = self.tally.get(("counted", name))
        return self.tally["covered", name] / count if count else np.nan

    def mean(self, quantity: str) -> float:
        return self.tally[quantity] / self.tally["done"] if quantity in self.tally else np.nan

    def error_histogram(self, name: str) -> NDArray[np.int64]:
        return self.tally.get(("err", name), np.zeros(LOG_BINS.number, np.int64))

    def median_error(self, name: str) -> float:
        """Of ERR, to within the bins' 2%."""
        return 10 ** LOG_BINS.quantile(self.error_histogram(name), 0.5)

    def width(self, name: str, level: float = 0.5) -> float:
        """A quantile of the 90% interval's width over the realizations."""
        return 10 ** LOG_BINS.quantile(self.tally["width", name], level) if ("width", name) in self.tally else np.nan

    def to_dict(self) -> dict[str, Any]:
        tally, done = self.tally, self.tally["done"]
        names = dict.fromkeys(self.parameters if is_own(self.settings) else (*PARAMETERS, *self.parameters))
        shown = ("engine",) if is_own(self.settings) else ("pulsars", "likelihood", "engine", "truth")
        summary = {
            "settings": {key: self.settings[key] for key in shown} | self.swept,
            "realizations": self.settings["realizations"],
            "done": done,
            "failed": tally["failed"],
            "unconverged": tally.get("unconverged", 0),
            "coverage90": {name: self.coverage(name) for name in names},
            "uniformity_p": {
                name: uniformity_p(self.ranks(name)) if done and self.ranks(name).any() else None for name in names
            },
            "median_err": {name: self.median_error(name) for name in names},
            "median_width90": {name: self.width(name) for name in (names if is_own(self.settings) else PARAMETERS[:2])},
            "informative_pulsars": self.informative_pulsars,
        }
        if "misfit" in tally:
            summary["misfit"] = self.mean("misfit")
        if "trend_favoured" in tally:
            summary["trend_favoured"] = self.mean("trend_favoured")
        if (self.settings.get("like") or is_own(self.settings)) and done:
            coverage = {name: self.coverage(name) for name in self.parameters}
            summary["verdict"] = judge(coverage, done, is_own(self.settings))
        if "bayes" in tally:
            summary["median_log_bayes_factor"] = BAYES_BINS.quantile(tally["bayes"], 0.5)
            summary["mixture_favoured"] = self.mean("favoured")
        return plain(summary)


@dataclass(frozen=True)
class StudySummary:
    url: str
    header: dict[str, Any]
    cells: list[CellSummary]
    preferred: list[dict[str, Any]] = field(default_factory=list)

    def with_preferences(self, scheduler: Any = None) -> "StudySummary":
        """Where it fits rival models to the same samples, with how often each is preferred."""
        spec = self.header["spec"]
        if (axis := model_axis(spec, list(swept(spec)))) is None or spec.get("stan_program"):
            return self
        return replace(self, preferred=preferences(open_store(self.url).to_dataset(), spec, axis, scheduler))

    def failures(self) -> list[dict[str, Any]]:
        """The first few failed realizations, with what is needed to replay them."""
        is_any = any(cell.tally["failed"] for cell in self.cells)
        return patiently(self.url, self._read_failures) if is_any else []

    def _read_failures(self) -> list[dict[str, Any]]:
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
        total = len(self.cells) * self.header["spec"]["realizations"]
        found = []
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
        if STAND_IN in self.header["inputs"].get("catalogue", ()) and not self.header["spec"].get("like"):
            found.append("Pulsars come from a stand-in for the ATNF catalogue. For real ones, give --catalogue.")
        return found

    def to_dict(self) -> dict[str, Any]:
        cells = [cell.to_dict() for cell in self.cells]
        return {
            "kind": "study",
            "store": self.url,
            "cells": cells,
            **({"preferred": plain(self.preferred)} if self.preferred else {}),
            "failures": self.failures(),
            "warnings": self.warnings(),
        }


def _summary(url: str, header: dict[str, Any], tallies: Iterable[tuple[Cell, dict[str, Any], Tally]]) -> StudySummary:
    axes = swept(header["spec"])
    cells = [
        CellSummary(index, settings, {key: settings[key] for key in axes}, tally) for index, settings, tally in tallies
    ]
    return StudySummary(url, header, cells)


def summarise_study(store: PathLike, scheduler: Any = None) -> StudySummary:
    """Reduce a study's store, finished or not, a shard at a time. `scheduler` is Dask's."""
    url, header = locate(store), read_header(store, "study")
    return _summary(url, header, tally_cells(url, header["spec"], tally_fits, scheduler)).with_preferences(scheduler)


def empty_study(url: str) -> StudySummary:
    """The summary of a store that holds no fit yet, without reading its arrays."""
    header = read_header(url, "study")
    return _summary(url, header, ((*cell, {"done": 0, "failed": 0}) for cell in stored_cells(header["spec"])))


def grouped(cells: Sequence[CellSummary], along: str) -> dict[str, list[CellSummary]]:
    """Cells that differ only in one setting, under a label of the others."""
    groups: dict[str, list[CellSummary]] = {}
    for cell in cells:
        groups.setdefault(describe({key: value for key, value in cell.swept.items() if key != along}), []).append(cell)
    return groups
