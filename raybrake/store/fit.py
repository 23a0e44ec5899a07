"""The store of one fit: ArviZ's groups, a summary of each pulsar, the residuals, and any fitted noise."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
import zarr

from raybrake.compiled import Ints
from raybrake.inputs.measurements import Measurements
from raybrake.population.posterior import Posterior
from raybrake.probability.densities import QUANTILES
from raybrake.pulsar_noise.state_space.fit import NoiseFit
from raybrake.store.format import CHECKED_ZSTD, mark_ready
from raybrake.store.posteriors import POSTERIORS, posteriors_group
from raybrake.store.sample import MODELS, OF_EACH_TOA, models_group
from raybrake.store.storage import patiently
from raybrake.tables.table import Columns
from raybrake.timing.model import TimingModel, series_scale

UNITS = {
    "nu_hz": "Hz",
    "nudot_hz_s": "Hz s-1",
    "t_obs_days": "day",
    "nuddot_hz_s2": "Hz s-2",
    "nuddot_err_hz_s2": "Hz s-2",
    **dict.fromkeys(
        ("s_meas_s", "s_meas_err_s", "toa_err_s", "t_s", "residual_s", "fitted_s", "white_s", "equad_s"), "s"
    ),
    **dict.fromkeys(("mid_mjd", "glitch_mjd", "glitch_days", "mjd", "days", "period_days", "recovery_days"), "day"),
    **dict.fromkeys(("slow_recovery_days", "start_mjd", "end_mjd", "start_days", "end_days"), "day"),
    **dict.fromkeys(("jitter_s", "timing_s"), "s"),
    "mean_nudot_hz_s": "Hz s-1",
    "nudot_err_hz_s": "Hz s-1",
    "freq_mhz": "MHz",
    "frequency_hz": "Hz",
    "red_power_quantiles": "s2 Hz-1",
    **dict.fromkeys(("chi", "chi_true", "chi_quantiles"), "s-5/2"),
    **dict.fromkeys(("ra_deg", "dec_deg"), "degree"),
}


class FittedNoise(NamedTuple):
    """Each pulsar on its own: the columns of NOISE.csv and of the three files beside it, and their fits.

    They are for the `rows` of the table that have residuals.
    """

    rows: Ints
    columns: Columns
    glitches: Columns
    nudot: Columns
    stretches: Columns
    fits: Sequence[NoiseFit]


def _dataset(dims: tuple[str, ...], arrays: dict[str, Any], **coords: Any) -> xr.Dataset:
    variables = {
        name: (dims[: values.ndim], values, {"units": UNITS.get(name, "1")} if values.dtype != object else {})
        for name, values in arrays.items()
    }
    return xr.Dataset(variables, coords)


def _storable(name: str) -> str:
    """A user's column name, made safe as a Zarr key and distinct from the coordinate."""
    safe = "".join(letter if letter.isalnum() or letter in "_- " else f"%{ord(letter):02X}" for letter in name)
    return f"column {safe}" if safe == "pulsar" or safe.startswith("__") else safe[:200]


def group_variable(group: str) -> str:
    """The variable that holds each pulsar's probability of being in a group. Zarr takes a slash for a folder."""
    return "p_" + group.replace("/", "%2F").replace("\\", "%5C")


def _noise(noise: FittedNoise) -> xr.Dataset:
    columns = {name: values for name, values in noise.columns.items() if name != "name"}
    spectra = {
        "frequency_hz": np.array([fit.spectrum.frequency for fit in noise.fits]),
        "red_power_quantiles": np.array([fit.spectrum.power for fit in noise.fits]),
    }
    dims = ("pulsar", "frequency", "quantile")
    dataset = _dataset(dims, columns | spectra, pulsar=noise.columns["name"], quantile=list(QUANTILES))
    return dataset.assign_attrs(columns=" ".join(columns))


def _residuals(measurements: Measurements, noise: FittedNoise | None) -> xr.Dataset:
    residuals = measurements.residuals or ()
    counts = [each.t.size for each in residuals]
    columns: dict[str, Any] = {"pulsar_index": np.repeat(np.arange(len(measurements)), counts)}
    columns |= zip(("t_s", "residual_s", "toa_err_s"), map(np.concatenate, zip(*residuals, strict=True)), strict=True)
    for name, field in OF_EACH_TOA.items():
        each = [getattr(model, field) for model in measurements.models or ()]
        if known := [values for values in each if values is not None]:
            unknown = np.array("" if known[0].dtype == object else 0, known[0].dtype)
            columns[name] = np.concatenate(
                [np.full(n, unknown) if own is None else own for own, n in zip(each, counts, strict=True)]
            )
    if noise is not None:
        series = map(np.concatenate, zip(*(fit.series for fit in noise.fits), strict=True))
        columns |= zip(("fitted_s", "white_s", "whitened", "p_outlier", "timing_s"), series, strict=True)
        scale = series_scale(columns.get("order", np.zeros(1, int)))
        columns |= {name: scale * columns[name] for name in ("fitted_s", "white_s", "timing_s")}
    return _dataset(("toa",), columns)


def _glitches(measurements: Measurements, noise: FittedNoise | None) -> xr.Dataset:
    """The listed glitches, with NaN for ln B, the likely ones, and each pulsar's best further candidate."""
    rows = [
        (m, glitch.epoch, glitch.nu_step / measurements["nu_hz"][m], np.nan)
        for m, model in enumerate(measurements.models or ())
        for glitch in model.glitches
    ]
    for m, fit in zip(noise.rows, noise.fits, strict=True) if noise else ():
        rows += [(m, each.epoch, each.size, each.log_bayes) for each in (*fit.unlisted, fit.candidate) if each]
    owner, t, size, log_bayes = np.array(rows).reshape(-1, 4).T
    return _dataset(("glitch",), {"pulsar_index": owner.astype(int), "t_s": t, "size": size, "log_bayes": log_bayes})


def _dated(dimension: str, measurements: Measurements, columns: Columns) -> xr.Dataset:
    """The columns of a file with several rows for each pulsar."""
    row_of = {name: row for row, name in enumerate(measurements["name"])}
    owner = np.array([row_of[name] for name in columns["name"]], int)
    numbers = {name: values for name, values in columns.items() if name != "name"}
    return _dataset((dimension,), {"pulsar_index": owner} | numbers).assign_attrs(columns=" ".join(numbers))


def pulsar_groups(measurements: Measurements, noise: FittedNoise | None) -> dict[str, xr.Dataset]:
    """The groups that hold each pulsar's data and its own noise, and nothing of the population."""
    observed = {_storable(name): values for name, values in measurements.columns.items() if name != "name"}
    groups = {"observed_data": _dataset(("pulsar",), observed, pulsar=measurements["name"])}
    if measurements.residuals is not None:
        groups["residuals"] = _residuals(measurements, noise)
    if noise is not None or measurements.models is not None:
        groups["glitches"] = _glitches(measurements, noise)
        groups[MODELS] = models_group(measurements.models or [TimingModel.bare(0)])
    if noise is not None:
        groups["noise"] = _noise(noise)
        groups["glitch_sizes"] = _dated("glitch", measurements, noise.glitches)
        groups["nudot"] = _dated("epoch", measurements, noise.nudot)
        groups["stretches"] = _dated("stretch", measurements, noise.stretches)
    return groups


def _steps(draws: Columns) -> Columns:
    return dict(zip(("chain", "draw"), map(np.arange, next(iter(draws.values())).shape[:2]), strict=True))


def draws_group(draws: Columns, names: np.ndarray) -> xr.Dataset:
    """From draws shaped (chain, draw), or (chain, draw, pulsar) for these pulsars."""
    return _dataset(("chain", "draw", "pulsar"), draws, **_steps(draws), pulsar=names)


def fit_tree(
    measurements: Measurements,
    posterior: Posterior,
    checks: Columns,
    noise: FittedNoise | None,
    attributes: dict[str, Any],
) -> xr.DataTree:
    """`checks` are more variables for the group `pulsars`."""
    names = measurements["name"]
    each = posterior.pulsars
    summaries = {
        "n_pl_quantiles": each.n_pl,
        "chi_quantiles": each.chi,
        "information": posterior.information,
        "p_secular": each.p_secular,
        "n_meas_sd": np.sqrt(each.n_variance),
    }
    summaries |= {group_variable(name): values for name, values in each.groups.items()}
    if measurements.models is not None:
        summaries["is_barycentric"] = np.array([model.is_barycentric for model in measurements.models], np.int8)
    groups = {
        "/": xr.Dataset(attrs=attributes),
        "posterior": draws_group(posterior.draws, names),
        "sample_stats": _dataset(("chain", "draw"), posterior.sample_stats, **_steps(posterior.draws)),
        "pulsars": _dataset(("pulsar", "quantile"), summaries | checks, pulsar=names, quantile=list(QUANTILES)),
    }
    if noise is not None:
        groups[POSTERIORS] = posteriors_group(noise.columns["name"], [fit.posterior for fit in noise.fits])
    if posterior.log_likelihood is not None:
        groups["log_likelihood"] = draws_group({"n_meas": posterior.log_likelihood}, names)
    return xr.DataTree.from_dict(groups | pulsar_groups(measurements, noise))


def write_fit(url: str, tree: xr.DataTree) -> None:
    """The header goes first, so that a store cut short is recognised as ours and as unfinished."""

    def write() -> None:
        attributes = {str(key): value for key, value in tree.attrs.items()} | {"ready": 0}
        root = zarr.open_group(url, mode="a", attributes=attributes, use_consolidated=False)
        root.update_attributes(attributes)
        for name, group in tree.children.items():
            dataset = group.to_dataset()
            encoding = {key: {"compressors": [CHECKED_ZSTD]} for key in dataset.variables}
            dataset.to_zarr(url, group=name, mode="w", consolidated=False, write_empty_chunks=True, encoding=encoding)
        mark_ready(root)

    patiently(url, write)
