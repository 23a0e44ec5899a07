"""The columns that catalogues and measurement tables share: a name, and the spin or the period."""

from raybrake.files.columns import DIMENSIONLESS, HERTZ, HERTZ_PER_S, SECONDS, Column
from raybrake.files.table import Table

NAME = Column("name", "psr psrj psrjname psrname jname pulsar pulsarname source")
SPIN_COLUMNS = (
    NAME,
    Column("nu_hz", "nu f0 spinfrequency", HERTZ, at_least=1e-6, at_most=1e4),
    Column("nudot_hz_s", "nudot f1 fdot", HERTZ_PER_S, at_least=-1e-6, at_most=1e-6),
    Column("period_s", "p p0 period", {"": 1.0, **SECONDS}, at_least=1e-4, at_most=1e6),
    Column("period_dot", "p1 pdot", DIMENSIONLESS, at_least=-1e-4, at_most=1e-4),
)


def resolve_spin(table: Table) -> None:
    """Leave ν and ν̇ in the table, from P and Ṗ where it gives only those."""
    known = table.known
    if "period_s" in known:
        nu = known.setdefault("nu_hz", 1 / known["period_s"])
        for index in (abs(nu * known.pop("period_s") - 1) > 0.01).nonzero()[0]:
            raise table.error(index, "nu_hz", "the frequency contradicts the period; keep one")
    table.require("nu_hz")
    if "period_dot" in known:
        known.setdefault("nudot_hz_s", -known.pop("period_dot") * known["nu_hz"] ** 2)
    table.require("nudot_hz_s")
