"""The columns of a measurement table, and the rules that tie them together."""

from dataclasses import replace

import numpy as np

from raybrake.errors import InputError
from raybrake.inputs.spin import INDEX_COLUMNS, SPIN_COLUMNS
from raybrake.tables.columns import Column, error_aliases
from raybrake.tables.table import Table, broken_rules
from raybrake.tables.units import DAYS, DIMENSIONLESS, HERTZ_PER_S2, SECONDS
from raybrake.timing.fit import Measurement
from raybrake.timing.sites import SKY_COLUMNS
from raybrake.timing.toas import MIN_TOAS

NEEDS = "needs_files"  # the column that says which files belong beside the table: "residuals", or "residuals model"
INCLUDES_NOISE = "includes_noise"  # 1 where a quoted error includes the timing noise
# A long-term index from a paper, beside a row's own: each of its columns, and the one that held it in its own row.
ALSO_LONG_TERM = {
    "quoted_long_term": "n_meas",
    "quoted_long_term_err": "n_meas_err",
    "quoted_long_term_days": "t_obs_days",
    "quoted_long_term_includes_noise": INCLUDES_NOISE,
}
ALIASES = "aliased_nu"  # "MJD:step:least:most", in Hz, for each change in ν that is known only up to an alias
RECOVERING = "known_recovering"  # 1 or 0 where the user declares that a pulsar is recovering, or is not
REQUIRED = ("name", "nu_hz", "nudot_hz_s", "t_obs_days", "n_meas", "n_meas_err", "s_meas_s")
_MAX_NUDDOT = 1e-12  # Hz/s², far above any pulsar's: a larger value has lost its power of ten
LEAST_NUDOT = 1e-30
_INDEX_ROUNDING = 0.1  # the share by which n and ν ν̈/ν̇² may differ when each is printed with two digits
_COLUMNS = (
    *SPIN_COLUMNS,
    Column("t_obs_days", "tobs t span tspan timespan", DAYS, at_least=0.01, at_most=1e5),
    *INDEX_COLUMNS,
    Column("s_meas_s", "smeas s rms", SECONDS, at_least=1e-12, at_most=1e7),
    Column("s_meas_err_s", error_aliases("s", "smeas", "rms"), SECONDS, at_least=0),
    Column("n_toa", "ntoas toas", DIMENSIONLESS, at_least=MIN_TOAS, at_most=1e9, whole=True),
    Column("toa_err_s", "toaerr toaerror deltatoa", SECONDS, above=0, at_most=1e4),
    Column(
        "nuddot_hz_s2", "nuddot f2 fddot fdotdot fdotdot0", HERTZ_PER_S2, at_least=-_MAX_NUDDOT, at_most=_MAX_NUDDOT
    ),
    Column(
        "nuddot_err_hz_s2",
        error_aliases("nuddot", "f2", "fddot"),
        HERTZ_PER_S2,
        at_least=0,
        at_most=_MAX_NUDDOT,
        error_of="nuddot_hz_s2",
    ),
    Column("quartic_rms", "", DIMENSIONLESS, at_least=0),
    Column("quartic_leak", "", DIMENSIONLESS),
    Column("mid_mjd", "", DIMENSIONLESS),
    Column("recounted_gaps", "", DIMENSIONLESS, at_least=0, whole=True),
    Column("catalogued_glitches", "", DIMENSIONLESS, at_least=0),
    Column("catalogued_recovery", "", DIMENSIONLESS, at_least=0),
    Column("quoted_long_term", "", DIMENSIONLESS),
    Column("quoted_long_term_err", "", DIMENSIONLESS, above=0),
    Column("quoted_long_term_days", "", DIMENSIONLESS, above=0),
    Column("quoted_long_term_includes_noise", "", DIMENSIONLESS, at_least=0, at_most=1),
    Column("n_limit", "", DIMENSIONLESS, at_least=-1, at_most=1, whole=True),
    Column(INCLUDES_NOISE, "includestimingnoise errorincludesnoise errorsincludenoise noiseincluded"),
    *(Column(name, "", DIMENSIONLESS, at_least=-90, at_most=90) for name in SKY_COLUMNS),
    Column("m_meas", "", DIMENSIONLESS),
    Column("m_meas_err", "", DIMENSIONLESS, above=0),
    Column(RECOVERING, "", DIMENSIONLESS, at_least=0, at_most=1),
    Column("flags", "flag"),
    Column(NEEDS),
    Column("n_pl_true", "", DIMENSIONLESS),
    Column("chi_true", "", DIMENSIONLESS, at_least=0),
)
COLUMNS = tuple(replace(column, is_optional=column.name != "n_meas") for column in _COLUMNS)  # a quoted row needs few


def row_fault(row: Measurement) -> str | None:
    """Why a table that held this row could not be read."""
    values = row._asdict()
    if not np.isfinite(row).all() or abs(row.nudot_hz_s) < LEAST_NUDOT:
        return "the fit gives no finite braking index"
    for column in (column for column in COLUMNS if column.name in values):
        if broken := broken_rules(column, np.array([values[column.name]])):
            return f"the fit gives {column.name} = {values[column.name]:.3g}, which must be {broken[0][1]}"
    return None


def refuse_a_count_as_index(table: Table) -> None:
    if table.headers.get("n_meas") == "N" and np.isnan(table.uncertainties["n_meas"]).all():
        values = table.known["n_meas"][np.isfinite(table.known["n_meas"])]
        if ((values % 1 == 0) & (values >= MIN_TOAS)).all():
            raise InputError(
                f"{table.path}, column 'N': the number of TOAs, or the braking index? Name it n_toa or n_meas."
            )


def resolve_index(table: Table) -> None:
    """Take n from ν̈, and an error from the digits in brackets, where they have no column. n and ν̈ must agree."""
    known = table.known
    for value, error in (("n_meas", "n_meas_err"), ("nuddot_hz_s2", "nuddot_err_hz_s2")):
        if value in known and error not in known and np.isfinite(table.uncertainties[value]).any():
            for index in np.isnan(table.uncertainties[value]).nonzero()[0]:
                table.fault(index, value, "the uncertainty is missing; write it as in 1.234(5)")
            known[error] = table.uncertainties[value]
    for column, source in (("n_meas", "nuddot_hz_s2"), ("n_meas_err", "nuddot_err_hz_s2")):
        if source in known:
            known.setdefault(column, known[source] * known["nu_hz"] / known["nudot_hz_s"] ** 2)
    if "n_meas" in table.headers and "nuddot_hz_s2" in known:
        implied = known["nuddot_hz_s2"] * known["nu_hz"] / known["nudot_hz_s"] ** 2
        allowed = _INDEX_ROUNDING * abs(implied) + known.get("n_meas_err", 0.0)
        for index in (abs(known["n_meas"] - implied) > allowed).nonzero()[0]:
            problem = f"{known['n_meas'][index]:.4g} is not the {implied[index]:.4g} that ν̈ gives; rename or mend one"
            table.fault(index, table.headers["n_meas"], problem)
