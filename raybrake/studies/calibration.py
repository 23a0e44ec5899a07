"""What a calibration computes: many realizations of one pulsar at fixed epochs (the paper's Appendix B).

At fixed epochs the phases, and the fit to them, are linear in the noise. So a batch needs one normal for
each TOA and one matrix product. The shift of each TOA to a whole pulse, under a second, is left out.
"""

import functools
import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from raybrake.compiled import Floats
from raybrake.errors import InputError, suggestion
from raybrake.files.settings import Settings
from raybrake.inputs.measurement_file import read_measurements
from raybrake.inputs.measurements import Measurements, read_epochs
from raybrake.physics.brownian import residual_power
from raybrake.physics.spindown import two_epoch_index
from raybrake.physics.units import DAY
from raybrake.store.layout import Layout, Variable
from raybrake.studies.sweep import Sweep, random_stream
from raybrake.timing.fit import least_squares, powers
from raybrake.timing.toas import MAX_TOAS, MIN_TOAS, Pulsar, make_epochs

MAX_REALIZATIONS = 10**10
DEFAULTS = {"chi2": [1e-42, 1e-41, 1e-40, 1e-39, 1e-38], "realizations": 10_000}
_BLOCK = 500  # realizations that share a random stream; changing it would change stored numbers
BATCH = 50_000  # realizations in one call of an actor
_LONGEST_SHARD = 2**19
_DENSE_TOAS = 1000  # beyond this the recursion is cheaper than the matrix
_VARIABLES = {
    "s_meas_s": Variable("rms residual", "s"),
    "n_meas": Variable("braking index from the polynomial fit"),
    "nuddot_hz_s2": Variable("fitted second derivative of the frequency", "Hz s-2"),
    "n_two_epoch": Variable("braking index from the first and last epochs"),
}
_PER_CELL = {
    "residual_power": Variable("A, the paper's mean square residual", "s2"),
    "floor_power": Variable("mean square residual without timing noise", "s2"),
    "nuddot_true": Variable("fitted second derivative without any noise", "Hz s-2"),
    "nuddot_white_variance": Variable("its variance from the TOA errors", "Hz2 s-4"),
    "nuddot_red_variance": Variable("chi^2 / T", "Hz2 s-4"),
    "n_red_variance": Variable("chi^2 s^2, the paper's variance of n"),
}


class CalibrationCell(Settings):
    """One pulsar and noise strength. The defaults are those of PSR J0942−5552 in Appendix B."""

    nu_hz: float = Field(1.5051430406, ge=1e-6, le=1e4)
    nudot_hz_s: float = Field(-5.1380792001e-14, ge=-1e-6, le=-1e-30)
    n_pl: float = 3.0
    span_days: float = Field(2500.0, ge=1, le=1e5)
    toas: int = Field(150, ge=MIN_TOAS, le=MAX_TOAS)
    toa_err_us: float = Field(100.0, ge=1e-6, le=1e9)
    epochs: str = "even"
    table: str | None = None
    pulsar: str | None = None
    degree: int = Field(3, ge=2, le=8)
    gamma_nu: float = Field(1e-13, ge=0, le=0.1)
    gamma_nudot: float = Field(1e-13, ge=0, le=0.1)
    gamma_nuddot: float = Field(1e-6, ge=1e-12, le=0.1)
    chi2: float = Field(1e-38, ge=1e-70, le=1e-24)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.table is None) != (self.pulsar is None):
            raise ValueError("table and pulsar go together: give both")
        return self


@dataclass
class Calibrator:
    """Call it with a range of realizations."""

    pulsar: Pulsar
    t: Floats
    errors: Floats
    degree: int
    seed: int

    @classmethod
    def plan(cls, cell: CalibrationCell, seed: int, read_table: Callable[[str], Measurements]) -> Self:
        nu, nudot, errors = cell.nu_hz, cell.nudot_hz_s, None
        if cell.table is not None:
            table = read_table(cell.table)
            names = list(table["name"])
            if cell.pulsar not in table["name"][table.has_residuals] or table.residuals is None:
                raise InputError(
                    f"{cell.table}: has no timed pulsar {cell.pulsar}.{suggestion(str(cell.pulsar), names)}"
                )
            row = names.index(cell.pulsar)
            nu = table["nu_hz"][row]
            nudot = table["nudot_hz_s"][row]
            t, _, errors = table.residuals[row]
        elif cell.epochs in ("even", "random"):
            t = make_epochs(cell.span_days * DAY, cell.toas, random_stream(seed) if cell.epochs == "random" else None)
        else:
            t, errors = read_epochs(cell.epochs)
        if np.unique(t).size < cell.degree + 3:
            raise InputError(f"a polynomial of degree {cell.degree} needs at least {cell.degree + 3} distinct epochs.")
        damping = cell.gamma_nu, cell.gamma_nudot, cell.gamma_nuddot
        pulsar = Pulsar(nu, nudot, cell.n_pl, damping, (0, 0, 0, cell.chi2 * cell.gamma_nuddot**2))
        errors = np.full(t.size, cell.toa_err_us * 1e-6) if errors is None else errors
        return cls(pulsar, t - (t[0] + t[-1]) / 2, errors, cell.degree, seed)

    @property
    def span(self) -> float:
        return float(self.t[-1] - self.t[0])

    @functools.cached_property
    def digest(self) -> str:
        """Cells with other settings get other random streams, so their errors are independent."""
        pulsar = self.pulsar
        numbers = [pulsar.nu, pulsar.nudot, pulsar.n_pl, *pulsar.damping, *pulsar.diffusion, *self.t, *self.errors]
        return hashlib.sha256(np.array(numbers, "<f8").tobytes()).hexdigest()[:16]

    def _observe(self, normals: Floats) -> Floats:
        """From five normals a TOA: the measured phases, and then δν and δν̇ at the last epoch."""
        wander = self.pulsar.wander(self.t, normals[..., :4].copy())
        return np.hstack([wander[..., 0] + normals[..., 4] * self.errors * self.pulsar.nu, wander[:, -1, 1:3]])

    def _fit(self, observed: Floats) -> Floats:
        """The residuals (s), the changes in the fitted ν, ν̇ and ν̈, and the last two columns as they were."""
        design = powers(self.t / self.span, self.degree)
        fitted, left, _ = least_squares(design, observed[:, :-2].copy(), self.errors)
        fitted = np.pad(fitted, ((0, 0), (0, 1)))[:, 1:4] * (1, 2, 6) / self.span ** np.arange(1, 4)
        return np.hstack([left / self.pulsar.nu, fitted, observed[:, -2:]])

    @functools.cached_property
    def _secular(self) -> Floats:
        return self._fit(np.append(self.pulsar.secular_phase(self.t), (0, 0))[None])[0]

    @functools.cached_property
    def _matrix(self) -> Floats:
        # QR finds the covariance's square root without squaring its 16 decades of range.
        root: Any = np.linalg.qr(self._observe(np.eye(5 * self.t.size).reshape(-1, self.t.size, 5)), mode="r")
        return self._fit(root * np.where(root.diagonal() < 0, -1.0, 1.0)[:, None])

    def _block(self, index: int) -> Floats:
        rng = random_stream(self.seed, int(self.digest, 16), index)
        count = self.t.size
        if count <= _DENSE_TOAS:
            rows = rng.standard_normal((_BLOCK, count + 2)) @ self._matrix
        else:
            rows = np.vstack(
                [self._fit(self._observe(rng.standard_normal((20, count, 5)))) for _ in range(_BLOCK // 20)]
            )
        rows += self._secular
        return np.column_stack([np.einsum("ij,ij->i", rows[:, :count], rows[:, :count]), rows[:, count:]])

    def __call__(self, realizations: range) -> dict[str, Floats]:
        blocks = range(realizations.start // _BLOCK, math.ceil(realizations.stop / _BLOCK))
        rows = np.vstack([self._block(index) for index in blocks])[realizations.start % _BLOCK :][: len(realizations)]
        square, dnu, dnudot, nuddot, end_dnu, end_dnudot = rows.T
        nu, nudot, n = self.pulsar.nu, self.pulsar.nudot, self.pulsar.n_pl
        if self.degree < 3:
            nuddot = np.full(nuddot.size, np.nan)
        decay = (1 - n) * nudot / nu * self.t[[0, -1]]
        ends = nu * np.exp(np.log1p(decay) / (1 - n) if n != 1 else nudot / nu * self.t[[0, -1]])
        slopes = nudot * (ends / nu) ** n
        return {
            "s_meas_s": np.sqrt(square / self.t.size),
            "n_meas": (nu + dnu) * nuddot / (nudot + dnudot) ** 2,
            "nuddot_hz_s2": nuddot.copy(),
            "n_two_epoch": two_epoch_index(ends[0], slopes[0], ends[1] + end_dnu, slopes[1] + end_dnudot, self.span),
        }

    def references(self) -> dict[str, float]:
        """What the realizations are compared with."""
        nu, count = self.pulsar.nu, self.t.size
        chi2 = self.pulsar.diffusion[3] / self.pulsar.damping[2] ** 2
        basis, triangle = np.linalg.qr(powers(self.t / self.span, self.degree).T / self.errors[:, None])
        white = np.mean(self.errors**2 * (1 - (basis**2).sum(axis=1)))
        cubic_variance = (np.linalg.inv(triangle)[3] ** 2).sum() if self.degree >= 3 else np.nan
        return {
            "residual_power": float(residual_power(math.sqrt(chi2), self.span, nu)),
            "floor_power": white + np.mean(self._secular[:count] ** 2),
            "nuddot_true": self._secular[count + 2],
            "nuddot_white_variance": cubic_variance * (6 * nu / self.span**3) ** 2,
            "nuddot_red_variance": chi2 / self.span,
            "n_red_variance": chi2 / self.span * nu**2 / self.pulsar.nudot**4,
        }


class CalibrationPlan:
    kind = "calibration"
    unit = "realizations"
    stan = "none"
    defaults = CalibrationCell.defaults()

    def __init__(self, values: dict[str, Any], source: str) -> None:
        self.sweep = Sweep.parse(CalibrationCell, DEFAULTS | values, source, MAX_REALIZATIONS)
        read_table = functools.cache(functools.partial(read_measurements, residuals=True))
        self.setups = {
            cell: Calibrator.plan(settings, self.sweep.seed, read_table) for cell, settings in self.sweep.cells.items()
        }
        # Only what came from files is compared by content; the rest is compared as settings.
        files = {
            key: sorted({self._content(cell) for cell, settings in self.sweep.cells.items() if is_file(settings)})
            for key, is_file in (
                ("table", lambda settings: settings.table is not None),
                ("epochs", lambda settings: settings.epochs not in ("even", "random")),
            )
        }
        self.inputs = {key: digests for key, digests in files.items() if digests}

    def _content(self, cell: tuple[int, ...]) -> str:
        setup = self.setups[cell]
        return f"{cell} {hashlib.sha256(np.append(setup.t, setup.errors).tobytes()).hexdigest()[:16]}"

    def layout(self) -> Layout:
        references = [setup.references() for setup in self.setups.values()]
        shape = tuple(map(len, self.sweep.axes.values()))
        per_cell = {
            name: (variable, np.reshape([cell[name] for cell in references], shape))
            for name, variable in _PER_CELL.items()
        }
        return Layout(self.sweep.axes, {}, _VARIABLES, _LONGEST_SHARD, per_cell)
