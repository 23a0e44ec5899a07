"""The measurement table in memory, with its pulsars' residuals and timing models."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from raybrake.compiled import Floats
from raybrake.errors import InputError, suggestion
from raybrake.files.companions import ours_or, table_files
from raybrake.files.text import PathLike
from raybrake.files.writing import replacing_together
from raybrake.inputs.measurement_columns import ALIASES, NEEDS
from raybrake.inputs.model_file import write_models
from raybrake.inputs.residuals_file import TOA_ERROR, write_residuals
from raybrake.physics.spindown import characteristic_age
from raybrake.physics.units import DAY
from raybrake.tables.columns import Column
from raybrake.tables.table import Columns, blank_where_unknown, read_table, write_csv
from raybrake.tables.units import Unit
from raybrake.timing.fit import Measurement, Residuals
from raybrake.timing.measured import Measured
from raybrake.timing.model import TimingModel
from raybrake.timing.sites import SKY_COLUMNS, declinations_seen
from raybrake.timing.toas import MAX_TOAS, MIN_TOAS

if TYPE_CHECKING:
    import pandas as pd

FLAGS = (
    "glitch",
    "binary",
    "recycled",
    "spin_up",
    "over_half_turn",
    "jumps",
    "tres_excess",
    "clock_gap",
    "series",
    "joined",
)
NO_RESIDUALS = Residuals(*np.empty((3, 0)))


@dataclass(frozen=True)
class Measurements:
    """One row for each pulsar; `table["n_meas"]` is a column. `residuals` has one entry a row, if known.

    So has `models`, with what each pulsar's timing model leaves free.
    """

    columns: Columns
    residuals: Sequence[Residuals] | None = None
    models: Sequence[TimingModel] | None = None

    @classmethod
    def from_fits(
        cls, names: Sequence[str], fits: Sequence[tuple[Measurement, Residuals]], **extra: NDArray[Any]
    ) -> "Measurements":
        values = np.array([row for row, _ in fits]).T.copy()
        columns = dict(zip(Measurement._fields, values, strict=True))
        columns["n_toa"] = columns["n_toa"].astype(int)
        return cls({"name": np.array(names, dtype=object), **columns, **extra}, [left for _, left in fits])

    @classmethod
    def from_solutions(cls, names: Sequence[str], solutions: Sequence[Measured]) -> "Measurements":
        sky = np.array([declinations_seen(each.latitudes) for each in solutions]).T
        counting = {
            "recounted_gaps": np.array([each.recounted_gaps for each in solutions]),
            ALIASES: np.array([" ".join(map(str, each.aliases)) for each in solutions], dtype=object),
        }
        table = cls.from_fits(
            names,
            [(each.row, each.residuals) for each in solutions],
            mid_mjd=np.array([each.mid_mjd for each in solutions]),
            flags=np.array([each.flags for each in solutions], dtype=object),
            **(dict(zip(SKY_COLUMNS, sky, strict=True)) if np.isfinite(sky).any() else {}),
            **{name: values for name, values in counting.items() if any(values)},
        )
        return replace(table, models=[each.model for each in solutions])

    def __len__(self) -> int:
        return len(self.columns["name"])

    def __getitem__(self, column: str) -> NDArray[Any]:
        return self.columns[column]

    def get(self, column: str, default: Any) -> NDArray[Any]:
        return self.columns[column] if column in self.columns else np.full(len(self), default)

    def filled(self, column: str, default: Any) -> Floats:
        """A numeric column, with the default wherever it is not known."""
        values = self.get(column, np.nan)
        return np.where(np.isnan(values), default, values)

    def has_flag(self, flag: str) -> NDArray[np.bool_]:
        texts = self.get("flags", "").tolist()
        with_it = {text for text in set(texts) if flag in flag_words(text)}
        return np.array([text in with_it for text in texts])

    @property
    def span(self) -> Floats:
        return self["t_obs_days"] * DAY

    @property
    def mean_nudot(self) -> Floats:
        """Over each span. Unlike the column nudot_hz_s, it has the lasting steps of the listed glitches."""
        nudot = np.array(self["nudot_hz_s"], float)
        for row, (residuals, model) in enumerate(zip(self.residuals or (), self.models or (), strict=False)):
            for glitch in model.glitches if residuals.t.size else ():
                first, last = (glitch.lasting_spin(max(end, glitch.epoch))[0] for end in residuals.t[[0, -1]])
                nudot[row] += (last - first) / np.ptp(residuals.t)
        return nudot

    @property
    def ages(self) -> Floats:
        """Characteristic ages (s)."""
        return characteristic_age(self["nu_hz"], self.mean_nudot)

    @property
    def index_scale(self) -> Floats:
        """s = ν ν̇⁻² T^(−1/2): timing noise of strength χ scatters n by about χ s."""
        return self["nu_hz"] / self["nudot_hz_s"] ** 2 / np.sqrt(self.span)

    def solution(self, row: int) -> Measured:
        """One pulsar that has residuals."""
        assert self.residuals is not None
        values = {key: float(self.get(key, np.nan)[row]) for key in Measurement._fields}
        values["nuddot_hz_s2"] = self["n_meas"][row] * values["nudot_hz_s"] ** 2 / values["nu_hz"]
        residuals = self.residuals[row]
        model = TimingModel.bare(residuals.t.size) if self.models is None else self.models[row]
        return Measured(Measurement._make(values.values()), residuals, model, self.get("mid_mjd", np.nan)[row], "", [])

    def with_solutions(self, solutions: Mapping[int, Measured]) -> "Measurements":
        """With these rows measured anew."""
        if not solutions:
            return self
        columns = {key: values.copy() for key, values in self.columns.items()}
        columns["flags"] = self.get("flags", "").astype(object)
        residuals = list(self.residuals or ())
        models = list(self.models or (TimingModel.bare(each.t.size) for each in residuals))
        for row, solution in solutions.items():
            residuals[row], models[row] = solution.residuals, solution.model
            is_refitted = solution.residuals is not (self.residuals or ())[row]
            for key, value in (solution.row._asdict() | {"mid_mjd": solution.mid_mjd}).items():
                if key in columns and is_refitted:
                    columns[key][row] = value
            others = [flag for flag in columns["flags"][row].split() if flag != "glitch"]
            columns["flags"][row] = " ".join(["glitch", *others] if solution.model.glitches else others)
        return Measurements(columns, residuals, models)

    def take(self, rows: NDArray[Any]) -> "Measurements":
        """The pulsars picked by a mask or by row numbers."""
        picked = np.arange(len(self))[rows]
        residuals = None if self.residuals is None else [self.residuals[row] for row in picked]
        models = None if self.models is None else [self.models[row] for row in picked]
        return Measurements({key: values[picked] for key, values in self.columns.items()}, residuals, models)

    @classmethod
    def join(cls, tables: Sequence["Measurements"]) -> "Measurements":
        """One after another. What a table lacks is NaN, empty text, or residuals of no TOAs."""
        if len(tables) == 1:
            return tables[0]
        columns = {}
        for key in dict.fromkeys(key for table in tables for key in table.columns):
            is_text = any(table[key].dtype.kind in "OU" for table in tables if key in table.columns)
            parts = [table.get(key, "" if is_text else np.nan) for table in tables]
            columns[key] = np.concatenate([part.astype(str).astype(object) if is_text else part for part in parts])
        if not any(table.residuals for table in tables):
            return cls(columns)
        residuals, models = list[Residuals](), list[TimingModel]()
        for table in tables:
            own = table.residuals or [NO_RESIDUALS] * len(table)
            residuals += own
            models += table.models or [TimingModel.bare(each.t.size) for each in own]
        return cls(columns, residuals, models)

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.columns)

    def write(self, path: PathLike) -> None:
        """Write the table as CSV, and NAME.residuals.csv and NAME.model.npz beside it."""
        columns = blank_where_unknown(self.columns)
        if not self.has_residuals.any():
            write_csv(path, columns)
            return
        self.refuse_lost_models()
        timed, needs = self.take(self.has_residuals), "residuals" if self.models is None else "residuals model"
        columns[NEEDS] = [needs if has_residuals else "" for has_residuals in self.has_residuals]
        with replacing_together(table_files(path), ours_or(Path(path))) as draft:
            write_residuals(draft, timed["name"], timed.residuals or (), timed.models or ())
            if timed.models is not None:
                write_models(draft, timed["name"], timed.residuals or (), timed.models)
            write_csv(draft, columns)

    def needs(self, file: str) -> bool:
        """Whether the table was written with "residuals", or with a "model", beside it."""
        return any(file in text.split() for text in self.get(NEEDS, ""))

    def refuse_lost_models(self, place: PathLike = "The table") -> None:
        if self.models is None and self.needs("model"):
            raise InputError(
                f"{place}: its timing models and listed glitches are missing, and would be taken for none. Put back "
                f"the .model.npz file that was written with it, measure again, or delete the column {NEEDS}."
            )

    @property
    def has_summary(self) -> NDArray[np.bool_]:
        """For each pulsar, whether it has more than a quoted index."""
        return np.isfinite(self.get("s_meas_s", np.nan) + self.get("t_obs_days", np.nan))

    @property
    def has_residuals(self) -> NDArray[np.bool_]:
        """For each pulsar, as a mixture of inputs has them only for some."""
        return np.array([each.t.size > 0 for each in self.residuals] if self.residuals else [False] * len(self))


def row_of(name: str | None, names: NDArray[Any]) -> int:
    if name not in (listed := list(names)):
        raise InputError(f"No pulsar is called {name}.{suggestion(str(name), listed)}")
    return listed.index(name)


def flag_words(text: str) -> set[str]:
    return set(re.findall(r"[^\s,;|+]+", text.lower()))


def read_epochs(path: PathLike) -> tuple[Floats, Floats | None]:
    """Read a column of MJDs, and TOA errors if there are any. Both come back in seconds, in time order."""
    table = read_table(path, (Column("mjd", "epoch", Unit("d")), TOA_ERROR), max_rows=MAX_TOAS)
    table.require("mjd")
    table.refuse_faults()
    mjd, errors = table.known["mjd"], table.known.get("toa_err_s")
    if np.unique(mjd).size < MIN_TOAS:
        raise InputError(f"{path}: at least {MIN_TOAS} distinct epochs are needed.")
    order = np.argsort(mjd, kind="stable")
    return (mjd[order] - mjd.min()) * DAY, None if errors is None else errors[order]
