"""C₀, C₁ and the rest from a calibration, with Monte Carlo errors, and fits to the distribution of S."""

import functools
import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.files.text import PathLike
from raybrake.probability.nodes import Constants
from raybrake.results.calibration.summary import CalibrationSummary, CellEstimates
from raybrake.results.tallies import Bins, Chunk, Tally, add, describe, tally_cells
from raybrake.store.format import read_header
from raybrake.store.storage import locate
from raybrake.studies.sweep import swept

LN_RATIO_BINS = Bins(-6, 14, 10_000)  # ln(S/√A); fine enough for a KS distance good to 1e-3
_POWERS = np.arange(1, 5)
_RED_ENOUGH = 2e-3  # floor / A: the floor then moves C₁ by under 0.5%
_AGREE = 3.0  # standard errors
log = logging.getLogger(__name__)


def _power_sums(values: Any) -> Any:
    square = values * values
    return np.array([values.sum(), square.sum(), square @ values, square @ square])


def _tally(chunk: Chunk) -> Tally:
    ratio = chunk.read("s_meas_s") / math.sqrt(chunk.constant("residual_power"))
    ln_ratio = np.log(ratio)
    red = chunk.constant("nuddot_red_variance")
    count = ratio.size
    n_scatter = math.sqrt(chunk.constant("n_red_variance"))
    return {
        "ratio": _power_sums(ratio),
        "ln_ratio": _power_sums(ln_ratio),
        "histogram": LN_RATIO_BINS.fill(ln_ratio),
        "nuddot": _power_sums((chunk.read("nuddot_hz_s2") - chunk.constant("nuddot_true")) / math.sqrt(red)),
        "two_epoch": _power_sums((chunk.read("n_two_epoch") - chunk.settings["n_pl"]) / n_scatter),
        "n_meas": _power_sums(chunk.read("n_meas")),
        "white": count * chunk.constant("nuddot_white_variance") / red,
        "floor": count * chunk.constant("floor_power") / chunk.constant("residual_power"),
        "n_red_variance": count * n_scatter**2,
        "residual_power": count * chunk.constant("residual_power"),
    }


def _moments(sums: Any, count: int) -> dict[str, tuple[float, float]]:
    """The mean, mean square and variance, each with its standard error."""
    m1, m2, m3, m4 = sums / count
    variance = m2 - m1**2
    fourth = m4 - 4 * m3 * m1 + 6 * m2 * m1**2 - 3 * m1**4
    spreads = {"mean": (m1, variance), "square": (m2, m4 - m2**2), "variance": (variance, fourth - variance**2)}
    return {name: (value, float(np.sqrt(np.maximum(spread, 0) / count))) for name, (value, spread) in spreads.items()}


def estimates(tally: Tally) -> dict[str, Any]:
    """The constants, with their Monte Carlo errors under "errors"."""
    count = tally["done"]
    ratio = _moments(tally["ratio"], count)
    logs = _moments(tally["ln_ratio"], count)
    factor, factor_error = _moments(tally["nuddot"], count)["square"]
    sigma = math.sqrt(max(logs["variance"][0], 1e-300))
    found = {
        "C0": ratio["variance"],
        "C1": ratio["mean"],
        "second_moment": ratio["square"],
        "sigma_log_s": (sigma, logs["variance"][1] / (2 * sigma)),
        "n_variance_factor": (factor - tally["white"] / count, factor_error),
        "two_epoch_factor": _moments(tally["two_epoch"], count)["square"],
        "mean_square_n": _moments(tally["n_meas"], count)["square"],
    }
    return {name: value for name, (value, _) in found.items()} | {"errors": {name: e for name, (_, e) in found.items()}}


def fitted_distributions(tally: Tally) -> dict[str, Any]:
    """The maximum-likelihood log-normal and gamma distributions of S/√A."""
    count = tally["done"]
    logs = _moments(tally["ln_ratio"], count)
    mean = tally["ratio"][0] / count
    gap = max(math.log(mean) - logs["mean"][0], 1e-9)
    shape = optimize.brentq(lambda k: math.log(k) - special.digamma(k) - gap, 1e-3, 1e10)
    return {
        "lognormal": stats.lognorm(math.sqrt(max(logs["variance"][0], 1e-18)), scale=math.exp(logs["mean"][0])),
        "gamma": stats.gamma(shape, scale=mean / shape),
    }


def goodness_of_fit(tally: Tally) -> dict[str, Any]:
    """KS tests. As in the paper, the p-values take no account of the fitted parameters, and so run high."""
    count, found = tally["done"], {}
    observed = np.append(0, tally["histogram"].cumsum()) / count
    for name, distribution in fitted_distributions(tally).items():
        distance = abs(observed - distribution.cdf(np.exp(LN_RATIO_BINS.edges))).max()
        p_value = stats.kstwobign.sf(distance * (math.sqrt(count) + 0.12))
        found[name] = {"shape": distribution.args[0], **distribution.kwds, "ks_distance": distance, "ks_p": p_value}
    return found


@dataclass(frozen=True)
class CalibrationTally:
    """`cells` pairs each cell's settings with its tally."""

    url: str
    header: dict[str, Any]
    cells: list[tuple[dict[str, Any], Tally]]

    @functools.cached_property
    def started(self) -> list[tuple[dict[str, Any], Tally]]:
        return [(settings, tally) for settings, tally in self.cells if tally["done"]]

    @functools.cached_property
    def _red(self) -> list[tuple[dict[str, Any], Tally]]:
        """The cells where timing noise dominates, or else the one where it comes closest. The reddest is first."""
        cells = sorted(self.started, key=lambda cell: cell[1]["floor"] / cell[1]["done"])
        return [cell for cell in cells if cell[1]["floor"] / cell[1]["done"] < _RED_ENOUGH] or cells[:1]

    def _agrees(self, tally: Tally) -> bool:
        """With the reddest cell, on C₁."""
        (own, error), (first, its) = (
            _moments(each["ratio"], each["done"])["mean"] for each in (tally, self._red[0][1])
        )
        return abs(own - first) <= _AGREE * math.hypot(error, its)

    @functools.cached_property
    def pooled(self) -> Tally:
        return functools.reduce(add, [tally for _, tally in self._red if self._agrees(tally)], {"done": 0})

    def disagreement(self) -> list[str]:
        """A warning, if the constants are not the same for every pulsar of the sweep."""
        others = [key for key in swept(self.header["spec"]) if key != "chi2"]
        cases = [describe({key: settings[key] for key in others}) for settings, _ in self._red]
        if all(self._agrees(tally) or case == cases[0] for case, (_, tally) in zip(cases, self._red, strict=True)):
            return []
        each = [tally["ratio"][0] / tally["done"] for _, tally in self._red]
        return [
            f"C₁ differs between the cells, from {min(each):.3f} to {max(each):.3f}. The constants are those of "
            f"{cases[0]}, and of the cells that agree with it."
        ]

    def warnings(self) -> list[str]:
        found, pooled = [], self.pooled
        done = sum(tally["done"] for _, tally in self.cells)
        total = len(self.cells) * self.header["spec"]["realizations"]
        if done < total:
            found.append(
                f"Only {done:,} of {total:,} realizations are stored. If no run is going, run the command again."
            )
        if pooled["done"] and pooled["floor"] / pooled["done"] >= _RED_ENOUGH:
            found.append(
                "Timing noise dominates S in no cell, so the constants include white noise. Add a larger chi2."
            )
        return found

    def summary(self) -> CalibrationSummary:
        spec = self.header["spec"]
        cells = [
            CellEstimates(
                settings={key: settings[key] for key in swept(spec)},
                realizations=spec["realizations"],
                done=tally["done"],
                failed=tally["failed"],
                **estimates(tally) if tally["done"] else {},
            )
            for settings, tally in self.cells
        ]
        return CalibrationSummary(
            kind="calibration",
            store=self.url,
            realizations=spec["realizations"],
            pooled_realizations=self.pooled["done"],
            cells=cells,
            warnings=self.warnings() + self.disagreement(),
            **estimates(self.pooled) | goodness_of_fit(self.pooled) if self.pooled["done"] else {},
        )


def tally_calibration(store: PathLike, scheduler: Any = None) -> CalibrationTally:
    """Reduce a calibration's store, finished or not, a chunk at a time. `scheduler` is Dask's."""
    url, header = locate(store), read_header(store, "calibration")
    cells = [(settings, tally) for _, settings, tally in tally_cells(url, header["spec"], _tally, scheduler)]
    return CalibrationTally(url, header, cells)


def read_constants(store: PathLike) -> Constants:
    summary = tally_calibration(store)
    if problems := summary.warnings():
        raise InputError(f"{store}: cannot supply constants. {problems[0]}")
    degrees = {settings["degree"] for settings, _ in summary.cells}
    if len(degrees) > 1 or degrees == {2}:
        raise InputError(f"{store}: constants need one degree of polynomial, and at least a cubic. Calibrate again.")
    for warning in summary.disagreement():
        log.warning("%s: %s", store, warning)
    found = estimates(summary.pooled)
    # Rounded, so that the order of a sum cannot make a resumed study look different.
    return Constants.parse({name: float(f"{found[name]:.6g}") for name in Constants.model_fields}, store)


def rms_histogram(tally: Tally, bins: int = 60) -> tuple[Floats, Floats]:
    """Edges in S/√A, and the probability density between them."""
    edges = np.linspace(0, math.exp(LN_RATIO_BINS.quantile(tally["histogram"], 0.9995)), bins + 1)
    below = np.interp(edges, np.exp(LN_RATIO_BINS.edges), np.append(0, tally["histogram"].cumsum()))
    return edges, np.diff(below) / tally["done"] / np.diff(edges)


def against_chi(summary: CalibrationTally) -> dict[str, dict[str, Floats]]:
    """For each pulsar: χ², the estimates with their errors, and the paper's ⟨n²⟩."""
    others = [key for key in swept(summary.header["spec"]) if key != "chi2"]
    groups: dict[str, list[dict[str, float]]] = {}
    for settings, tally in sorted(summary.started, key=lambda cell: cell[0]["chi2"]):
        found = estimates(tally)
        errors = {f"{name}_error": error for name, error in found.pop("errors").items()}
        formula = settings["n_pl"] ** 2 + tally["n_red_variance"] / tally["done"]
        row = found | errors | {"chi2": settings["chi2"], "formula": formula}
        groups.setdefault(describe({key: settings[key] for key in others}), []).append(row)
    return {label: {key: np.array([row[key] for row in rows]) for key in rows[0]} for label, rows in groups.items()}
