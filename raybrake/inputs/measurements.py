"""The measurement table, and the residuals that lie beside it."""

import hashlib
import logging
import re
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from raybrake.compiled import Floats
from raybrake.errors import InputError, suggestion
from raybrake.files.beside import is_ours, models_path, ours_or, residuals_path, table_files
from raybrake.files.columns import DAY, DAYS, Column
from raybrake.files.in_memory import takes_objects
from raybrake.files.table import Columns, Table, read_table, write_csv
from raybrake.files.text import PathLike, read_bytes
from raybrake.files.writing import replacing_together, write_bytes
from raybrake.inputs.measurement_columns import (
    COLUMNS,
    LEAST_NUDOT,
    NEEDS,
    REQUIRED,
    refuse_a_count_as_index,
    resolve_index,
)
from raybrake.inputs.model_file import glitch_rows, read_models, write_models
from raybrake.inputs.names import mark_repeated_pulsars
from raybrake.inputs.residuals_file import TOA_ERROR, read_residuals, write_residuals
from raybrake.inputs.spin import resolve_spin
from raybrake.physics.spindown import characteristic_age
from raybrake.timing.fit import Measurement, Residuals
from raybrake.timing.measured import Measured
from raybrake.timing.model import TimingModel
from raybrake.timing.sky import SKY_COLUMNS, declinations_seen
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
log = logging.getLogger(__name__)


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
        table = cls.from_fits(
            names,
            [(each.row, each.residuals) for each in solutions],
            mid_mjd=np.array([each.mid_mjd for each in solutions]),
            flags=np.array([each.flags for each in solutions], dtype=object),
            **(dict(zip(SKY_COLUMNS, sky, strict=True)) if np.isfinite(sky).any() else {}),
        )
        return replace(table, models=[each.model for each in solutions])

    def __len__(self) -> int:
        return len(self.columns["name"])

    def __getitem__(self, column: str) -> NDArray[Any]:
        return self.columns[column]

    def get(self, column: str, default: Any) -> NDArray[Any]:
        return self.columns[column] if column in self.columns else np.full(len(self), default)

    def has_flag(self, flag: str) -> NDArray[np.bool_]:
        return np.array([flag in flag_words(text) for text in self.get("flags", "")])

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
        models = list(self.models or (TimingModel.bare(own.t.size) for own in residuals))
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
        for key in dict.fromkeys(key for table in tables for key in table.columns if key != NEEDS):
            is_text = any(table[key].dtype.kind in "OU" for table in tables if key in table.columns)
            parts = [table.get(key, "" if is_text else np.nan) for table in tables]
            columns[key] = np.concatenate([part.astype(str).astype(object) if is_text else part for part in parts])
        if not any(table.residuals for table in tables):
            return cls(columns)
        residuals, models = list[Residuals](), list[TimingModel]()
        for table in tables:
            own = table.residuals or [Residuals(*np.empty((3, 0)))] * len(table)
            residuals += own
            models += table.models or [TimingModel.bare(each.t.size) for each in own]
        return cls(columns, residuals, models)

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.columns)

    def digest(self) -> str:
        """The digest by which stores of formats 1 and 2 know their table."""
        content = hashlib.sha256("\0".join([*self["name"], *self.get("flags", "")]).encode())
        numbers = [self[key] for key in Measurement._fields if key in self.columns]
        numbers += [part for residuals in self.residuals or () for part in residuals]
        numbers += [part for model in self.models or () for part in (model.design, glitch_rows(model))]
        for values in numbers:
            content.update(np.asarray(values, "<f8").tobytes())
        return content.hexdigest()[:16]

    def write(self, path: PathLike) -> None:
        """Write the table as CSV, and NAME.residuals.csv and NAME.model.npz beside it."""
        columns = {key: values.tolist() for key, values in self.columns.items()}
        if self.residuals is None:
            write_csv(path, columns)
            return
        self.refuse_lost_models()
        columns[NEEDS] = ["residuals" if self.models is None else "residuals model"] * len(self)
        with replacing_together(table_files(path), ours_or(Path(path))) as draft:
            write_residuals(draft, self["name"], self.residuals, self.models or ())
            if self.models is not None:
                write_models(draft, self["name"], self.residuals, self.models)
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
        return np.array([own.t.size > 0 for own in self.residuals] if self.residuals else [False] * len(self))


def row_of(name: str | None, names: NDArray[Any]) -> int:
    if name not in (listed := list(names)):
        raise InputError(f"No pulsar is called {name}.{suggestion(str(name), listed)}")
    return listed.index(name)


def flag_words(text: str) -> set[str]:
    return set(re.findall(r"[^\s,;|+]+", text.lower()))


class CheckedRows(NamedTuple):
    """Every row of a table, and the fault of each that cannot be fitted."""

    table: Measurements
    faults: dict[int, str]


def read_rows(path: PathLike) -> CheckedRows:
    """The rows of a measurement table."""
    table = read_table(path, COLUMNS)
    if "n_meas" in table.known and not table.known.keys() & {"t_obs_days", "s_meas_s"}:
        raise InputError(f"{path}: has no column t_obs_days or s_meas_s. To trust its errors, use --likelihood quoted.")
    table.require_text("name", unique=True)
    resolve_spin(table)
    mark_repeated_pulsars(table)
    for index in (abs(table.known["nudot_hz_s"]) < LEAST_NUDOT).nonzero()[0]:
        table.fault(index, "nudot_hz_s", "a braking index needs a ν̇ other than zero")
    refuse_a_count_as_index(table)
    if sided := [abs(table.known.pop(name)) for name in ("n_err_minus", "n_err_plus") if name in table.known]:
        table.known["n_meas_err"] = np.max([*sided, table.known.get("n_meas_err", sided[0])], axis=0)
    with np.errstate(all="ignore"):  # in rows that are faulty already
        resolve_index(table)
    table.require(*REQUIRED)
    if "flags" in table.known:
        table.known["flags"][[flag.lower() in ("-", "--", "none", "nan") for flag in table.known["flags"]]] = ""
    if "n_toa" in table.known:
        table.known["n_toa"] = np.nan_to_num(table.known["n_toa"]).clip(0, 2**62).astype(int)
    return _without_limits(table)


def _without_limits(table: Table) -> CheckedRows:
    """The rows whose n is a measurement, and their faults. Only the quoted likelihood can use a limit."""
    whole = Measurements(table.others | table.known)
    if "n_meas" not in table.quoted or not (is_limit := table.quoted["n_meas"][2] != 0).any():
        return CheckedRows(whole, table.faults)
    if is_limit.all():
        raise InputError(f"{table.path}: every n is only a limit. Use --likelihood quoted.")
    named = ", ".join(whole["name"][is_limit][:8])
    log.warning("%s: left out, as n is only a limit, which needs --likelihood quoted: %s.", table.path, named)
    kept = np.flatnonzero(~is_limit)
    faults = {row: table.faults[old] for row, old in enumerate(kept.tolist()) if old in table.faults}
    return CheckedRows(whole.take(kept), faults)


def with_residuals(measurements: Measurements, path: PathLike, *, models: bool = True) -> Measurements:
    """Add the residuals, and any timing models, that lie beside the table at `path`."""
    recorded = read_residuals(path, measurements["name"], measurements["s_meas_s"])
    found = Measurements(measurements.columns, [own.residuals for own in recorded])
    if not models:
        return found
    is_unrelated = found.needs("residuals") and not found.needs("model") and not is_ours(models_path(path))
    stored = None if is_unrelated else read_models(path, found["name"], [own.residuals for own in recorded])
    if stored is None:
        found.refuse_lost_models(path)
        if (unknown := found.has_flag("glitch") | found.has_flag("jumps")).any():
            log.warning(
                "%s: no %s is beside it, so the glitches and jumps of %s are held at their listed values.",
                path, models_path(path).name, ", ".join(found["name"][unknown][:5]),
            )  # fmt: skip
        if all(own.frequency is None and own.backend is None for own in recorded):
            return found
        stored = [TimingModel.bare(own.residuals.t.size) for own in recorded]
    pairs = zip(stored, recorded, strict=True)
    return replace(found, models=[model._replace(frequency=own.frequency, backend=own.backend) for model, own in pairs])


@takes_objects
def read_measurements(path: PathLike, *, residuals: bool | Literal["if usable"] | PathLike = False) -> Measurements:
    """Read and check a measurement table, with the `residuals` that lie beside it, or with a table of them."""
    measurements, faults = read_rows(path)
    if faults:
        raise InputError(faults[min(faults)])
    if not isinstance(residuals, bool) and residuals != "if usable":
        with tempfile.TemporaryDirectory(prefix="raybrake-") as folder:
            write_bytes(residuals_path(table := Path(folder, Path(path).name)), read_bytes(residuals))
            return with_residuals(measurements, table)
    try:
        return with_residuals(measurements, path) if residuals else measurements
    except InputError:
        if residuals == "if usable":
            return measurements
        raise


def read_epochs(path: PathLike) -> tuple[Floats, Floats | None]:
    """Read a column of MJDs, and TOA errors if there are any. Both come back in seconds, in time order."""
    table = read_table(path, (Column("mjd", "epoch", {"": 1.0, **DAYS}), TOA_ERROR), max_rows=MAX_TOAS)
    table.require("mjd")
    table.refuse_faults()
    mjd, errors = table.known["mjd"], table.known.get("toa_err_s")
    if np.unique(mjd).size < MIN_TOAS:
        raise InputError(f"{path}: at least {MIN_TOAS} distinct epochs are needed.")
    order = np.argsort(mjd, kind="stable")
    return (mjd[order] - mjd.min()) * DAY, None if errors is None else errors[order]
