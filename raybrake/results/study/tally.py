"""The counts and histograms that a study's store reduces to, and the summary that they give."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from raybrake.compiled import Floats
from raybrake.files.text import PathLike
from raybrake.inputs.catalogue import STAND_IN
from raybrake.population.noise_law import PARAMETERS
from raybrake.population.population import SUMMARIES
from raybrake.population.posterior import STRONG_EVIDENCE
from raybrake.population.trend import NO_TREND
from raybrake.probability.uniformity import uniformity_p
from raybrake.results.page.prose import prose
from raybrake.results.study.outcome import Evidence, covered, fits_for_an_error, judge
from raybrake.results.study.preference import model_axis, preferences
from raybrake.results.study.summary import MAIN_PARAMETERS, CellSummary, FailedFit, StudySummary, Verdict
from raybrake.results.tallies import Bins, Chunk, Tally, describe, tally_cells, tally_first
from raybrake.store.format import open_store, read_header
from raybrake.store.layout import FAILED, Cell
from raybrake.store.storage import locate, patiently
from raybrake.studies.metrics import METRIC
from raybrake.studies.scoring import DATA_RANK, INFORMATIVE_RANK, PULSAR_COUNTS, count_pulsars, is_covered
from raybrake.studies.sweep import axes_of, stored_cells, swept

RANK_BINS = Bins(0, 1, 100)
LOG_BINS = Bins(-8, 8, 1600)  # log₁₀ of errors and widths
BAYES_BINS = Bins(-50, 150, 2000)
_FAILURES_LISTED = 20
_INFORMATION_UNIT = 2.0**-32
SIGNED_BINS = Bins(-20, 20, 8000)  # asinh of a posterior's median less the truth, in units of _LEAST_MISS
CONTRACTION_BINS = Bins(-1, 1, 200)
_LEAST_MISS = 1e-4
_OF_THE_DATA = (DATA_RANK, INFORMATIVE_RANK)
INFORMATIVE = "n_pl of the most precise pulsar"
_METRIC_UNIT = 2.0**-64


def has_user_code(settings: Mapping[str, Any]) -> bool:
    """Whether a study has a user's simulator or Stan program, and so holds only its truths."""
    return bool(settings.get("simulator") or settings.get("stan_program"))


def is_from_the_prior(settings: Mapping[str, Any]) -> bool:
    return settings.get("truth") == "prior" and not settings.get("stan_program")  # a program has priors of its own


def is_judged(settings: Mapping[str, Any]) -> bool:
    """With a fixed truth, even an exact posterior need not cover it in 90%."""
    return bool(is_from_the_prior(settings) or settings.get("like") or has_user_code(settings))


def _log_bins(values: Floats) -> NDArray[np.int64]:
    return LOG_BINS.fill(np.log10(np.maximum(values, 1e-300)))


def _tally_pulsars(chunk: Chunk) -> Tally:
    """Pulsars of one realization share its hyperparameters, so only the first of each gives an independent rank."""
    read = functools.partial(chunk.read, each_pulsar=True)
    if chunk.settings.get("keep") == "population":
        counts = {name: chunk.read(name) for name in PULSAR_COUNTS if name in chunk.group}
    else:
        counts = count_pulsars(read)
    tally: Tally = {name: int(counts[name].sum()) for name in ("category_I", "category_II")}
    scored = counts.get("n_pl_scored", np.full(counts["category_I"].size, -1))  # an older store left no pulsar out
    tally["counted", "n_pl"] = int(np.where(scored < 0, chunk.settings["pulsars"], scored).sum())
    tally["counted", "chi"] = int(sum(counts[key].sum() for key in ("chi_covered", "category_I", "category_II")))
    for name in ("n_pl", "chi"):
        first = read(f"{name}_rank")[:, 0]
        tally["covered", name] = int(counts[f"{name}_covered"].sum())
        tally["ranks", name] = RANK_BINS.fill(first)
        tally["err", name] = _log_bins(read(f"{name}_err"))
    return tally


def _scored(chunk: Chunk) -> list[str]:
    """The store's own variables say which parameters it has, so a user's model need not be run to learn them."""
    names = (key.removesuffix("_rank") for key in chunk.group if key.endswith("_rank") and key not in _OF_THE_DATA)
    return [name for name in names if has_user_code(chunk.settings) or name not in ("n_pl", "chi")]


def _tally_further(chunk: Chunk) -> Tally:
    """Of the variables that an older store lacks."""
    tally: Tally = {}
    for name in chunk.group:
        if name in _OF_THE_DATA:
            tally[name] = RANK_BINS.fill(chunk.read(name))
        elif name.endswith("_contraction"):
            tally["contraction", name.removesuffix("_contraction")] = CONTRACTION_BINS.fill(chunk.read(name))
        elif name == "cpu_seconds":
            tally["cpu_microseconds"] = int(np.rint(1e6 * np.nan_to_num(chunk.read(name))).sum())
        elif name.startswith(METRIC):
            values = [int(value / _METRIC_UNIT) for value in chunk.read(name).tolist() if abs(value) < 1e200]
            tally["metric", name.removeprefix(METRIC)] = np.array([len(values), sum(values)], object)
    return tally


def tally_fits(chunk: Chunk) -> Tally:
    """Whole numbers only, so that the order in which tallies are added cannot change their sum."""
    tally: Tally = {"unconverged": int((chunk.read("converged") == 0).sum())}
    for name in _scored(chunk):
        rank = chunk.read(f"{name}_rank")
        tally["covered", name] = int(is_covered(rank).sum())
        tally["counted", name] = int(np.isfinite(rank).sum())
        tally["ranks", name] = RANK_BINS.fill(rank)
        tally["err", name] = _log_bins(chunk.read(f"{name}_err"))
        low, median, high = chunk.read(f"{name}_quantiles").T
        tally["width", name] = _log_bins(high - low)
        if name in SUMMARIES or has_user_code(chunk.settings):
            tally["miss", name] = SIGNED_BINS.fill(np.arcsinh((median - chunk.read(f"{name}_true")) / _LEAST_MISS))
    tally |= _tally_further(chunk)
    if "misfit" in chunk.group and chunk.settings["check_fit"]:
        tally["misfit"] = int((chunk.read("misfit") == 1).sum())
    if has_user_code(chunk.settings):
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
class CellTally:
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
        names = dict.fromkeys((*MAIN_PARAMETERS, *sorted(key[1] for key in self.tally if key[0] == "counted")))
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

    def miss(self, name: str, level: float = 0.5) -> float:
        """A quantile of the posterior's median less the truth. Its own median is the bias."""
        counts = self.tally.get(("miss", name))
        return np.nan if counts is None else _LEAST_MISS * math.sinh(SIGNED_BINS.quantile(counts, level))

    def _of_each(self, quantity: str) -> dict[str, Any]:
        return {key[1]: value for key, value in sorted(self.tally.items(), key=str) if key[0] == quantity}

    @property
    def contractions(self) -> dict[str, float]:
        """The medians."""
        found = self._of_each("contraction")
        return {name: CONTRACTION_BINS.quantile(counts, 0.5) for name, counts in found.items() if counts.any()}

    @property
    def judged_ranks(self) -> dict[str, NDArray[np.int64]]:
        """A likeness of a fit does not draw its pulsars' noise from the noise law, so that law is left out."""
        names = [name for name in self.parameters if not (self.settings.get("like") and name in PARAMETERS)]
        ranks = {name: self.ranks(name) for name in names}
        return ranks | ({INFORMATIVE: best} if np.any(best := self.tally.get(INFORMATIVE_RANK, 0)) else {})

    def _judgement(self) -> dict[str, Any]:
        ranks, data = self.judged_ranks, self.tally.get(DATA_RANK, np.zeros(RANK_BINS.number, np.int64))
        contraction = max(self.contractions.values(), default=np.nan)
        found = judge(Evidence(ranks, data, contraction, is_from_the_prior(self.settings), self.tally["failed"]))
        shares = {name: covered(each) / each.sum() for name, each in ranks.items() if each.any()}
        text = " ".join(prose("study/text", "verdict", found, shares, self.tally["done"], self.settings))
        trusted = {"pass": True, "fail": False}.get(found.outcome)
        verdict = Verdict(trusted=trusted, too_narrow=found.too_narrow, text=text)
        return {"outcome": found.outcome, "more_fits": found.more_fits, "verdict": verdict}

    def summary(self) -> CellSummary:
        tally, done, is_users = self.tally, self.tally["done"], has_user_code(self.settings)
        names = dict.fromkeys(self.parameters if is_users else (*MAIN_PARAMETERS, *self.parameters))
        shown = ("engine",) if is_users else ("pulsars", "likelihood", "engine", "truth")
        further: dict[str, Any] = {
            key: self.mean(key) for key in ("misfit", "trend_favoured", "favoured") if key in tally
        }
        if "bayes" in tally:
            further["median_log_bayes_factor"] = BAYES_BINS.quantile(tally["bayes"], 0.5)
        if is_judged(self.settings):
            further |= self._judgement()
        if np.any(best := tally.get(INFORMATIVE_RANK, 0)):
            further["informative_coverage90"] = covered(best) / best.sum()
        if np.any(tally.get(DATA_RANK, 0)):
            further["data_p"] = uniformity_p(tally[DATA_RANK])
        if metrics := self._of_each("metric"):
            further["metrics"] = {
                name: _METRIC_UNIT * (total / count if count else np.nan) for name, (count, total) in metrics.items()
            }
        return CellSummary(
            settings={key: self.settings[key] for key in shown} | self.swept,
            realizations=self.settings["realizations"],
            done=done,
            failed=tally["failed"],
            unconverged=tally.get("unconverged", 0),
            coverage90={name: self.coverage(name) for name in names},
            uniformity_p={name: uniformity_p(self.ranks(name)) if done else math.nan for name in names},
            median_err={name: self.median_error(name) for name in names},
            median_width90={name: self.width(name) for name in (names if is_users else SUMMARIES)},
            median_bias={name: self.miss(name) for name in (names if is_users else SUMMARIES)},
            contraction=self.contractions,
            informative_pulsars=self.informative_pulsars,
            **further,
        )


@dataclass(frozen=True)
class StudyTally:
    url: str
    header: dict[str, Any]
    cells: list[CellTally]

    @property
    def cpu_hours(self) -> float:
        return sum(cell.tally.get("cpu_microseconds", 0) for cell in self.cells) / 3.6e9

    def failures(self) -> list[FailedFit]:
        """The first few failed realizations, with what is needed to replay them."""
        is_any = any(cell.tally["failed"] for cell in self.cells)
        return patiently(self.url, self._read_failures) if is_any else []

    def _read_failures(self) -> list[FailedFit]:
        found: list[FailedFit] = []
        group: Any = zarr.open_group(self.url, mode="r")
        for number, cell in enumerate(self.cells):
            if cell.tally["failed"] and len(found) < _FAILURES_LISTED:
                for row in np.flatnonzero(group["status"][cell.index] == FAILED)[: _FAILURES_LISTED - len(found)]:
                    reason = str(group["failure"][(*cell.index, slice(row, row + 1))][0])
                    found.append(FailedFit(cell=number, realization=int(row), seed=self.header["seed"], reason=reason))
        return found

    def warnings(self) -> list[str]:
        done, failed, unconverged = (
            sum(cell.tally.get(key, 0) for cell in self.cells) for key in ("done", "failed", "unconverged")
        )
        until_error = self.header.get("until_error") or None
        wanted = (fits_wanted(self.url, cell, until_error) for cell in self.cells)
        total = sum(max(count, cell.tally["done"]) for count, cell in zip(wanted, self.cells, strict=True))
        spec = self.header["spec"]
        uses_stand_in = STAND_IN in self.header["inputs"].get("catalogue", ()) and not spec.get("like")
        return prose("study/text", "warnings", done, failed, unconverged, total, uses_stand_in)

    def summary(self, scheduler: Any = None) -> StudySummary:
        """Where several models fit the same samples, Dask's `scheduler` counts how often each is preferred."""
        spec = self.header["spec"]
        found = StudySummary(
            kind="study",
            store=self.url,
            simulator="user" if has_user_code(spec) else "like" if spec.get("like") else "recipe",
            swept=swept(spec),
            cells=[cell.summary() for cell in self.cells],
            cpu_hours=self.cpu_hours,
            failures=self.failures(),
            warnings=self.warnings(),
        )
        if (axis := model_axis(spec, axes_of(spec))) and not spec.get("stan_program"):
            found.preferred = preferences(open_store(self.url).to_dataset(), spec, axis, scheduler)
        return found


def _of_cells(url: str, header: dict[str, Any], tallies: Iterable[tuple[Cell, dict[str, Any], Tally]]) -> StudyTally:
    axes = swept(header["spec"])
    cells = [
        CellTally(index, settings, {key: settings[key] for key in axes}, tally) for index, settings, tally in tallies
    ]
    return StudyTally(url, header, cells)


def tally_study(store: PathLike, scheduler: Any = None) -> StudyTally:
    """Reduce a study's store, finished or not, a shard at a time. `scheduler` is Dask's."""
    url, header = locate(store), read_header(store, "study")
    return _of_cells(url, header, tally_cells(url, header["spec"], tally_fits, scheduler))


def empty_study(url: str) -> StudyTally:
    """The summary of a store that holds no fit yet, without reading its arrays."""
    header = read_header(url, "study")
    return _of_cells(url, header, ((*cell, {"done": 0, "failed": 0}) for cell in stored_cells(header["spec"])))


def grouped(cells: Sequence[CellTally], along: str) -> dict[str, list[CellTally]]:
    """Cells that differ only in one setting, under a label of the others."""
    groups: dict[str, list[CellTally]] = {}
    for cell in cells:
        groups.setdefault(describe({key: value for key, value in cell.swept.items() if key != along}), []).append(cell)
    return groups


def fits_wanted(url: str, cell: CellTally, until_error: float | None) -> int:
    """How many of a cell's realizations to run.

    Each step looks only at a whole run of the first ones, so neither the workers nor an interruption change it.
    """
    most = cell.settings["realizations"]
    if until_error is None:
        return int(most)
    wanted = fits_for_an_error({}, until_error)
    while wanted < most and cell.tally["done"] + cell.tally["failed"] >= wanted:
        first = replace(cell, tally=tally_first(url, cell.index, cell.settings, wanted, tally_fits))
        needed = fits_for_an_error(first.judged_ranks, until_error)
        if first.tally["done"] + first.tally["failed"] < wanted or needed <= wanted:
            break
        wanted = needed
    return int(min(wanted, most))
