"""The pulsars of a result, as one DataFrame with a row for each, and each one's data."""

import math
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import xarray as xr

from raybrake.compiled import Floats
from raybrake.inputs.measurements import Measurements
from raybrake.pulsar_noise.state_space.evidence import LIKELY_GLITCH
from raybrake.results.values import points_of
from raybrake.store.fit import FittedNoise, pulsar_groups
from raybrake.tables.table import Columns

_BESIDE = ("glitch_sizes", "nudot", "stretches")  # the groups that hold the files beside NOISE.csv


def pulsar_frame(pulsars: xr.Dataset) -> pd.DataFrame:
    """A row for each pulsar. X_quantiles becomes the columns X_q05, X_median and X_q95, and ERR is added."""
    columns: dict[str, Any] = {"name": pulsars["pulsar"].values.astype(object)}
    for name, variable in pulsars.data_vars.items():
        if variable.dims == ("pulsar",):
            columns[unquote(str(name))] = (
                variable.values.astype(object) if variable.dtype.kind in "UT" else variable.values
            )
        elif variable.dims == ("pulsar", "quantile"):
            columns |= zip(points_of(str(name).removesuffix("_quantiles")), variable.values.T, strict=True)
    frame = pd.DataFrame(columns)
    for name in ("n_pl", "chi"):
        if {f"{name}_true", f"{name}_median"} <= columns.keys():
            frame[f"{name}_err"] = abs(frame[f"{name}_median"] / frame[f"{name}_true"] - 1)
    return frame


def quantiles(table: pd.DataFrame, name: str) -> Floats:
    """An interval for each pulsar, shaped (pulsar, quantile). It is NaN if the table has none of that name."""
    return table.reindex(columns=points_of(name)).to_numpy(float)


def limit_texts(table: pd.DataFrame) -> pd.Series:
    """Such as "< 3" for each pulsar whose index is only a limit."""
    limits = table[table.get("n_limit", 0 * table["n_meas"]).fillna(0) != 0]
    texts = {row.Index: f"{'<' if row.n_limit > 0 else '>'} {row.n_meas:g}" for row in limits.itertuples()}
    return pd.Series(texts, dtype=object).reindex(table.index)


@dataclass(frozen=True)
class StoredPulsar:
    """`row` is its row of the table, and `toas` are its residuals, if any.

    `glitches` are (epoch, ln B), with NaN for a listed one. `glitch_sizes`, `nudot` and `stretches` are its rows of
    the files beside NOISE.csv. `spectrum` has its frequencies, and the quantiles of its red power at each.
    """

    name: str
    row: dict[str, Any]
    toas: Columns
    glitches: list[tuple[float, float]]
    glitch_sizes: Columns
    nudot: Columns
    stretches: Columns
    spectrum: Columns

    @property
    def has_noise(self) -> bool:
        return bool(self.row["has_noise"])

    @property
    def has_cycle(self) -> bool:
        """Whether the cycle of its glitches was fitted."""
        return bool(np.isfinite(self.row.get("p_restart_cycle", math.nan)))

    @property
    def order(self) -> np.ndarray:
        """For each datum: 0 for a TOA, 1 for a value of ν, and 2 for one of ν̇."""
        return self.toas.get("order", np.zeros(self.toas["t_s"].size, int))

    def interval(self, name: str) -> Floats:
        return np.array([self.row.get(column, math.nan) for column in points_of(name)])


class StoredPulsars:
    """`table` has each pulsar's measurements, its noise, and its result in the population if there is one.

    The intervals `between` and `long_term` are from its own data alone, and are NaN where it has no such index.
    """

    def __init__(self, tree: xr.DataTree) -> None:
        groups = {name: group.to_dataset() for name, group in tree.children.items()}
        self.tree = tree
        self._groups = {
            name: {str(key): variable.values for key, variable in groups[name].data_vars.items()}
            for name in ("residuals", "glitches", "noise", *_BESIDE)
            if name in groups
        }
        of_each = [
            groups[name].drop_dims("frequency", errors="ignore") for name in ("noise", "pulsars") if name in groups
        ]
        columns = groups["observed_data"].drop_vars("quantile", errors="ignore")
        for group in of_each:
            columns = columns.assign(group.reindex(pulsar=columns["pulsar"]).data_vars)
        self.table = self._with_own_indices(pulsar_frame(columns))

    @classmethod
    def of(cls, measurements: Measurements, noise: FittedNoise) -> "StoredPulsars":
        """Pulsars that are in no store, and in no population."""
        return cls(xr.DataTree.from_dict(pulsar_groups(measurements, noise)))

    def _with_own_indices(self, table: pd.DataFrame) -> pd.DataFrame:
        with_noise = self.tree["noise"].dataset["pulsar"].values.astype(object) if "noise" in self._groups else []
        has_noise = table["name"].isin(with_noise).to_numpy()
        times = [self._rows_of("residuals", row).get("t_s", np.zeros(1)) for row in table.index]
        in_span = np.array(
            [sum(t[0] < epoch <= t[-1] for epoch, _ in self._glitches(row)) for row, t in enumerate(times)]
        )
        is_long_term = ~has_noise & (np.asarray(table.get("n_kind", "")) == "long_term")
        alone = np.where(has_noise[:, None], quantiles(table, "n"), quantiles(table, "n_alone"))
        between = np.where(is_long_term[:, None], np.nan, alone)
        long_term = np.where((has_noise & (in_span > 0))[:, None], quantiles(table, "n_long_term"), np.nan)
        long_term[is_long_term] = alone[is_long_term]
        added = dict(zip(points_of("between") + points_of("long_term"), [*between.T, *long_term.T], strict=True))
        added["mean_nudot_hz_s"] = table.get("mean_nudot_hz_s", table["nudot_hz_s"]).fillna(table["nudot_hz_s"])
        added |= {
            "has_noise": has_noise,
            "has_toas": np.array([t.size > 1 for t in times]),
            "glitches_in_span": in_span,
        }
        return table.copy().assign(**added)

    @property
    def names(self) -> np.ndarray:
        return self.table["name"].to_numpy(object)

    @property
    def with_toas(self) -> np.ndarray:
        """The rows of the pulsars that have residuals in phase."""
        if not (toas := self._groups.get("residuals")):
            return np.empty(0, int)
        return np.unique(toas["pulsar_index"][toas["order"] == 0] if "order" in toas else toas["pulsar_index"])

    def _rows_of(self, group: str, row: int) -> Columns:
        arrays = self._groups.get(group, {})
        if not arrays or not (rows := np.flatnonzero(arrays["pulsar_index"] == row)).size:
            return {}
        return {name: values[rows] for name, values in arrays.items()}

    def _glitches(self, row: int) -> list[tuple[float, float]]:
        """Those that are listed or likely."""
        found = self._rows_of("glitches", row)
        pairs = zip(found.get("t_s", ()), found.get("log_bayes", ()), strict=True)
        return [(epoch, log_bayes) for epoch, log_bayes in pairs if not log_bayes <= LIKELY_GLITCH]

    def pulsar(self, row: int) -> StoredPulsar:
        values, spectrum = self.table.iloc[row].to_dict(), {}
        if values["has_noise"]:
            place = self.table["has_noise"].iloc[:row].sum()
            spectrum = {name: self._groups["noise"][name][place] for name in ("frequency_hz", "red_power_quantiles")}
        beside = {group: self._rows_of(group, row) for group in _BESIDE}
        return StoredPulsar(
            values["name"], values, self._rows_of("residuals", row), self._glitches(row), spectrum=spectrum, **beside
        )

    def _file_columns(self, group: str) -> Columns:
        if not (arrays := self._groups.get(group)):
            return {}
        names = self.names[arrays.get("pulsar_index", self.table["has_noise"])]
        return {"name": names} | {key: arrays[key] for key in self.tree[group].attrs["columns"].split()}

    def noise_tables(self) -> list[Columns]:
        """The columns of NOISE.csv and of the files beside it."""
        return [self._file_columns(group) for group in ("noise", *_BESIDE)]


def most_informative(table: pd.DataFrame) -> pd.DataFrame:
    """In that order."""
    return table.sort_values("information", ascending=False, kind="stable")
