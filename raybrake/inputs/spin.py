"""The columns that catalogues and measurement tables share: a name, the spin or the period, and n."""

import numpy as np

from raybrake.tables.columns import NAME, Column, error_aliases
from raybrake.tables.table import Table
from raybrake.tables.units import DIMENSIONLESS, HERTZ, HERTZ_PER_S, Unit

_ROUNDING = 0.5  # a value that is printed with one digit can be off by this share


def _sided(sides: str) -> str:
    """The ways in which headers name one of two unequal errors of n."""
    errors = [*error_aliases("n", "nmeas").split(), "err", "error"]
    return " ".join([*(error + side for error in errors for side in sides.split()), f"n{sides.split()[3]}"])


SPIN_COLUMNS = (
    NAME,
    Column("nu_hz", "nu f0 spinfrequency", HERTZ, at_least=1e-6, at_most=1e4),
    Column("nudot_hz_s", "nudot f1 fdot fdot0", HERTZ_PER_S, at_least=-1e-6, at_most=1e-6),
    Column("period_s", "p p0 period", Unit("s"), at_least=1e-4, at_most=1e6),
    Column("period_dot", "p1 pdot", DIMENSIONLESS, at_least=-1e-4, at_most=1e-4),
)
INDEX_COLUMNS = (
    Column("n_meas", "n brakingindex", DIMENSIONLESS, at_least=-1e30, at_most=1e30, is_quoted=True),
    Column("n_meas_err", error_aliases("n", "nmeas"), DIMENSIONLESS, at_least=0, at_most=1e30, error_of="n_meas"),
    Column("n_err_minus", _sided("lo low lower minus down neg m"), DIMENSIONLESS, error_of="n_meas"),
    Column("n_err_plus", _sided("hi high upper plus up pos p"), DIMENSIONLESS, at_least=0, error_of="n_meas"),
)


def resolve_spin(table: Table) -> None:
    """Leave ν and ν̇ in the table, from P and Ṗ where it gives only those."""
    known = table.known
    if "period_s" in known:
        with np.errstate(divide="ignore"):
            nu = known.setdefault("nu_hz", 1 / known["period_s"])
        for index in (abs(nu * known.pop("period_s") - 1) > 0.01).nonzero()[0]:
            table.fault(index, "nu_hz", "the frequency contradicts the period; keep one")
    table.require("nu_hz")
    if "period_dot" in known:
        implied = -known.pop("period_dot") * known["nu_hz"] ** 2
        nudot = known.setdefault("nudot_hz_s", implied)
        for index in (abs(nudot - implied) > _ROUNDING * abs(nudot)).nonzero()[0]:
            table.fault(index, "nudot_hz_s", "ν̇ contradicts Ṗ; keep one")
    table.require("nudot_hz_s")
