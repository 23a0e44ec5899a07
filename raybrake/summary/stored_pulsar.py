"""The pulsars of a stored fit, one at a time: their data and their own noise."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from raybrake.compiled import Floats
from raybrake.files.columns import DAY, YEAR
from raybrake.files.table import Columns
from raybrake.inputs.measurements import Measurements
from raybrake.store.fit import FittedNoise, pulsar_groups
from raybrake.summary.noise import LIKELY_GLITCH
from raybrake.summary.pulsars import with_errors

_SIGMAS_TO_95 = 1.645
_BESIDE = ("glitch_sizes", "nudot", "stretches")


class Spectrum(NamedTuple):
    """In years: the 5%, 50% and 95% points of the red power at each frequency, and the white level."""

    log10_frequency: Floats
    log10_power: Floats
    log10_white: float


@dataclass(frozen=True)
class StoredPulsar:
    """`row` has its value of every variable, and `toas` its residuals, if any.

    `glitches` are (epoch, ln B), with NaN for a listed one. `glitch_sizes`, `nudot` and `stretches` are its rows of
    the files beside NOISE.csv, which a store of an earlier format may lack.
    """

    name: str
    row: dict[str, Any]
    toas: dict[str, Floats]
    glitches: list[tuple[float, float]]
    glitch_sizes: Columns
    nudot: Columns
    stretches: Columns

    @property
    def has_noise(self) -> bool:
        return "log_bayes_red" in self.row

    @property
    def has_cycle(self) -> bool:
        """Whether the cycle of its glitches was fitted."""
        return bool(np.isfinite(self.row.get("p_restart_cycle", math.nan)))

    @property
    def order(self) -> np.ndarray:
        """For each datum: 0 for a TOA, 1 for a value of ν, and 2 for one of ν̇."""
        return self.toas.get("order", np.zeros(self.toas["t_s"].size, int))

    def noise_interval(self, name: str) -> Floats:
        return np.array([self.row[f"{name}_{point}"] for point in ("q05", "median", "q95")])

    @property
    def mid_mjd(self) -> float:
        return float(self.row.get("mid_mjd", math.nan))

    @property
    def is_outlier(self) -> NDArray[np.bool_]:
        return self.toas.get("p_outlier", np.zeros(self.toas["t_s"].size)) > 0.5

    @property
    def alone(self) -> Floats:
        """The quantiles of n under a flat prior. A store of format 1 has only the width."""
        if "n_alone_quantiles" in self.row:
            return self.row["n_alone_quantiles"]
        if self.has_noise:
            return self.noise_interval("n")
        return self.row["n_meas"] + _SIGMAS_TO_95 * self.row["n_meas_sd"] * np.array([-1, 0, 1])

    @property
    def glitches_in_span(self) -> int:
        t = self.toas.get("t_s", np.zeros(1))
        return sum(bool(t[0] < epoch <= t[-1]) for epoch, _ in self.glitches)

    @property
    def own_indices(self) -> tuple[Floats, Floats]:
        """From its data alone: the quantiles of its index between glitches, and of its long-term one, or NaN."""
        unknown = np.full(3, np.nan)
        if self.has_noise:
            return self.noise_interval("n"), self.noise_interval("n_long_term") if self.glitches_in_span else unknown
        return (unknown, self.alone) if self.row.get("n_kind") == "long_term" else (self.alone, unknown)

    @property
    def spin(self) -> tuple[float, float]:
        """ν, and the mean ν̇ of its span."""
        return self.row["nu_hz"], self.row.get("mean_nudot_hz_s", self.row["nudot_hz_s"])

    def spectrum(self) -> Spectrum:
        span = self.row["t_obs_days"] * DAY
        white = 2 * span / np.sum(self.toas["white_s"] ** -2.0)
        frequency = self.row["frequency_hz"]
        return Spectrum(
            np.log10(frequency * YEAR),
            np.log10(self.row["red_power_quantiles"].T / YEAR**3),
            math.log10(white / YEAR**3),
        )


class StoredPulsars:
    """`noise` has a row for every pulsar, which is NaN for one without residuals."""

    def __init__(self, tree: xr.DataTree) -> None:
        self.tree, self.noise = tree, None
        self.has_noise = np.zeros(self.pulsars.sizes["pulsar"], bool)
        if "noise" in tree.children:
            self._own_noise = tree["noise"].to_dataset().compute()
            self.noise = self._own_noise.reindex(pulsar=self.pulsars["pulsar"])
            self.has_noise = np.isin(self.names, self._own_noise["pulsar"].values.astype(object))

    @classmethod
    def of(cls, measurements: Measurements, noise: FittedNoise) -> "StoredPulsars":
        """Pulsars that are in no store, and in no population."""
        return cls(xr.DataTree.from_dict(pulsar_groups(measurements, noise)))

    @functools.cached_property
    def pulsars(self) -> xr.Dataset:
        """Each pulsar's row of the table, and its result in the population if there is one."""
        observed = self.tree["observed_data"].to_dataset().compute()
        if "pulsars" not in self.tree.children:
            return observed
        results = self.tree["pulsars"].to_dataset().compute()
        return with_errors(observed.drop_vars([*results.data_vars, "quantile"], errors="ignore").merge(results))

    @functools.cached_property
    def names(self) -> np.ndarray:
        return self.pulsars["pulsar"].values.astype(object)

    @functools.cached_property
    def _arrays(self) -> dict[str, dict[str, Any]]:
        """Each group's variables, read once."""
        stored = (name for name in ("residuals", "glitches", *_BESIDE) if name in self.tree.children)
        groups = {name: self.tree[name].to_dataset() for name in stored} | {"pulsars": self.pulsars}
        if self.noise is not None:
            groups["noise"] = self._own_noise
        return {name: {str(key): group[key].values for key in group.data_vars} for name, group in groups.items()}

    @property
    def columns(self) -> Columns:
        """The table's columns, under the names that the user gave them."""
        return {unquote(name): values for name, values in self._arrays["pulsars"].items()}

    @property
    def with_toas(self) -> np.ndarray:
        """The rows of the pulsars that have residuals in phase."""
        if not (toas := self._arrays.get("residuals")):
            return np.empty(0, int)
        return np.unique(toas["pulsar_index"][toas["order"] == 0] if "order" in toas else toas["pulsar_index"])

    def _rows_of(self, group: str, row: int) -> Columns:
        arrays = self._arrays.get(group, {})
        if not arrays or not (own := np.flatnonzero(arrays["pulsar_index"] == row)).size:
            return {}
        return {name: values[own] for name, values in arrays.items()}

    def pulsar(self, row: int) -> StoredPulsar:
        values = {name: each[row] for name, each in self._arrays["pulsars"].items()}
        if self.has_noise[row]:
            own_row = int(self.has_noise[:row].sum())
            values |= {name: each[own_row] for name, each in self._arrays["noise"].items()}
        glitches = self._rows_of("glitches", row)
        pairs = zip(glitches.get("t_s", ()), glitches.get("log_bayes", ()), strict=True)
        return StoredPulsar(
            name=str(self.names[row]),
            row=values,
            toas=self._rows_of("residuals", row),
            glitches=[(epoch, log_bayes) for epoch, log_bayes in pairs if not log_bayes <= LIKELY_GLITCH],
            glitch_sizes=self._rows_of("glitch_sizes", row),
            nudot=self._rows_of("nudot", row),
            stretches=self._rows_of("stretches", row),
        )

    def _file_columns(self, group: str) -> Columns:
        if not (arrays := self._arrays.get(group)):
            return {}
        names = self.names[arrays.get("pulsar_index", self.has_noise)]
        in_order = self.tree[group].attrs.get("columns", "").split()
        return {"name": names} | {key: arrays[key] for key in in_order or arrays if arrays[key].ndim == 1}

    def noise_tables(self) -> list[Columns]:
        """The columns of NOISE.csv and of the files beside it. Those that the store lacks are empty."""
        return [self._file_columns(group) for group in ("noise", *_BESIDE)]
