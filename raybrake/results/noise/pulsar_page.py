"""A page for each pulsar."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from raybrake.compiled import Floats
from raybrake.inputs.overrides import APPLIED
from raybrake.physics.units import DAY, YEAR
from raybrake.pulsar_noise.state_space.evidence import LIKELY_GLITCH
from raybrake.registry import NOISE_PARTS
from raybrake.results.noise import pulsar_panels
from raybrake.results.noise.columns import PART_FOUND, RED_DETECTED
from raybrake.results.noise.glitch_section import glitch_table
from raybrake.results.noise.pulsar_panels import time_axis
from raybrake.results.noise.stored import StoredPulsar, StoredPulsars, most_informative
from raybrake.results.page.report import Captioned, PulsarPage
from raybrake.results.page.tables import ShownTable
from raybrake.results.values import as_text, if_constrained, interval_text
from raybrake.timing.export import file_stems

MOST_PAGES = 2000
_CYCLES = {
    "restart": "restart from one level",
    "threshold": "end at one level",
    "fading": "fade back to one level",
    "lasting": "leave lasting steps, which timing cannot tell from a lower torque",
}
_INDICES = {
    "Measured": "Measured n",
    "Between glitches": "n between glitches",
    "Long-term": "Long-term n",
    "Torque": "The torque's n",
    "Population": "n in the population",
}
_WORTH_NAMING = 0.05
Facts = dict[str, str]


def parts_found(row: Mapping[str, Any]) -> list[str]:
    """The names of the parts of the noise that the data clearly ask for."""
    weighed = (key.removeprefix("log_bayes_") for key in row if key.startswith("log_bayes_"))
    return [name for name in weighed if name not in ("red", "glitch") and row[f"log_bayes_{name}"] > PART_FOUND]


def _part_facts(pulsar: StoredPulsar) -> Facts:
    facts = {}
    for name in parts_found(pulsar.row):
        kind = NOISE_PARTS.get(name)  # a user's is never run from a store
        own = kind.facts if kind else [key for key in pulsar.row if key.startswith(f"{name}_")]
        found = [f"ln B = {pulsar.row[f'log_bayes_{name}']:.1f}"]
        found += [f"{' in '.join(fact.rsplit('_', 1)).replace('_', ' ')}: {as_text(pulsar.row[fact])}" for fact in own]
        facts[kind.title if kind else name] = "; ".join(found)
    if not facts and "jitter_s" in pulsar.row:  # older stores did not look for them
        facts["Other noise components"] = "none found"
    return facts


def _unlisted_glitch(pulsar: StoredPulsar) -> str:
    row = pulsar.row
    if row["log_bayes_glitch"] <= LIKELY_GLITCH:
        return f"{row['log_bayes_glitch']:.1f}"
    when, label = time_axis(pulsar, row["glitch_days"] * DAY)
    date = f"MJD {when:.1f}" if label == "MJD" else f"{when:.1f} yr"
    return f"{row['log_bayes_glitch']:.1f}, at {date}, with Δν/ν = {as_text(row['glitch_size'])}"


def _noise_facts(pulsar: StoredPulsar) -> Facts:
    row, facts = pulsar.row, {}
    if pulsar.has_cycle:
        likely = ((name, row[f"p_{name}_cycle"]) for name in _CYCLES if row[f"p_{name}_cycle"] > _WORTH_NAMING)
        facts["Its cycles"] = "; ".join(f"{_CYCLES[name]} ({probability:.0%})" for name, probability in likely)
    if row.get("unrepaid"):
        facts["Caution on n"] = "no glitch in the data takes back this climb in ν̇, so it may be a recovery"
    if "m_median" in row:
        facts["Second braking index m"] = interval_text(pulsar.interval("m"))
    facts["ln B for red noise"] = f"{row['log_bayes_red']:.1f}"
    if row["log_bayes_red"] > RED_DETECTED:
        facts["Slope β"] = interval_text(pulsar.interval("slope"))
        facts["log₁₀ A"] = interval_text(pulsar.interval("log10_amplitude"))
    facts |= _part_facts(pulsar)
    if np.isfinite(row["equad_s"]):
        facts["EFAC and EQUAD"] = f"{row['efac']:.2f} and {as_text(1e6 * row['equad_s'])} µs"
    else:
        facts["Factor on the errors"] = f"{row['efac']:.2f}"
    if row.get("jitter_s", 0) > 0:
        facts["Jitter"] = f"{as_text(1e6 * row['jitter_s'])} µs"
    facts["Outliers"] = f"{row['outliers']:.0f}"
    if np.isfinite(row["log_bayes_glitch"]):
        facts["ln B for an unlisted glitch"] = _unlisted_glitch(pulsar)
    if np.isfinite(row.get("smallest_glitch", math.nan)):
        facts["A glitch would be seen from"] = "Δν/ν = " + as_text(float(f"{row['smallest_glitch']:.1g}"))
    if not row.get("converged", 1):
        facts["Converged"] = "no, so its intervals may be wrong"
    if row.get("recounted_gaps") or row.get("doubtful_gaps"):
        facts["Pulses"] = (
            f"counted anew in {row['recounted_gaps']:.0f} gaps, and in doubt in {row['doubtful_gaps']:.0f}"
        )
    elif row["may_miscount"]:
        facts["Caution"] = "pulses may have been miscounted"
    return facts


def _indices(pulsar: StoredPulsar) -> dict[str, Floats]:
    """Those that it has, under their short names. The last is the population's, if it is in one."""
    found = {
        "Between glitches" if pulsar.row["glitches_in_span"] else "Measured": pulsar.interval("between"),
        "Long-term": pulsar.interval("long_term"),
        "Torque" if pulsar.row.get("is_torque") else "Population": pulsar.interval("n_pl"),
    }
    return {name: quantiles for name, quantiles in found.items() if np.isfinite(quantiles).all()}


def _facts(pulsar: StoredPulsar) -> Facts:
    row, facts = pulsar.row, {}
    if limit := np.nan_to_num(row.get("n_limit", 0)):
        facts[_INDICES["Measured"]] = f"{'below' if limit > 0 else 'above'} {row['n_meas']:g}"
    facts |= {_INDICES[name]: interval_text(quantiles) for name, quantiles in _indices(pulsar).items()}
    if row.get("is_torque"):
        facts["Probability that it is recovering"] = f"{row['p_recovering']:.0%}"
    if "information" in row:
        facts["Weight in the fit (0 to 1)"] = f"{row['information']:.2f}"
    if "likelihood" in row:
        facts["Likelihood"] = str(row["likelihood"])
    if np.isfinite(row["nu_hz"]):
        facts["ν and ν̇"] = f"{row['nu_hz']:.4g} Hz and {as_text(row['mean_nudot_hz_s'])} Hz/s".replace(" -", " −")
    if np.isfinite(row.get("t_obs_days", math.nan)):
        facts["Span"] = f"{row['t_obs_days'] * DAY / YEAR:.1f} yr"
    if pulsar.toas:
        facts["Values of ν and ν̇" if pulsar.order.any() else "TOAs"] = str(pulsar.toas["t_s"].size)
    if pulsar.has_noise:
        facts |= _noise_facts(pulsar)
    if row.get(APPLIED):
        facts["Overrides"] = ", ".join(json.loads(row[APPLIED]))
    if row.get("flags"):
        facts["Flags"] = row["flags"]
    return facts


def _panels(pulsar: StoredPulsar) -> list[Captioned]:
    panels = []
    if pulsar.toas:
        panels += [pulsar_panels.residuals(pulsar, order) for order in np.unique(pulsar.order).tolist()]
    if pulsar.nudot:
        panels.append(pulsar_panels.spin_down(pulsar))
    if pulsar.has_cycle:
        panels.append(pulsar_panels.cycles(pulsar))
    if pulsar.has_noise:
        panels += [pulsar_panels.whitened(pulsar), pulsar_panels.red_spectrum(pulsar)]
    if "n_pl_median" in pulsar.row and len(indices := _indices(pulsar)) > 1:
        panels.append(pulsar_panels.indices(indices))
    return panels


def _stretch_table(pulsar: StoredPulsar) -> list[ShownTable]:
    if (stretches := pulsar.stretches).get("n_median", np.empty(0)).size < 2:
        return []
    (start, label), (end, _) = (time_axis(pulsar, stretches[key] * DAY) for key in ("start_days", "end_days"))
    indices = np.column_stack([stretches[key] for key in ("n_q05", "n_median", "n_q95")])
    columns = {
        f"From ({label})": [f"{each:.1f}" for each in start],
        "To": [f"{each:.1f}" for each in end],
        "n": [interval_text(if_constrained(each)) for each in indices],
    }
    return [
        ShownTable(
            "stretches",
            "n in each stretch between glitches, with its 90% interval, where the data constrain it.",
            columns,
        )
    ]


def page_files(pulsars: StoredPulsars) -> dict[int, str]:
    """The page of each row, from the most informative pulsar down."""
    table = pulsars.table
    order = (most_informative(table) if "information" in table else table).index
    stems = file_stems(pulsars.names)
    return {row: f"{stems[row]}.html" for row in order[:MOST_PAGES].tolist()}


def page_links(pulsars: StoredPulsars, rows: pd.Index) -> list[str | None]:
    files = page_files(pulsars)
    return [f"pulsars/{files[row]}" if row in files else None for row in rows.tolist()]


def pulsar_pages(pulsars: StoredPulsars) -> Iterator[PulsarPage]:
    for row, file in page_files(pulsars).items():
        pulsar = pulsars.pulsar(row)
        yield PulsarPage(
            file,
            pulsar.name,
            _facts(pulsar),
            _panels(pulsar),
            [*glitch_table([pulsar], with_names=False), *_stretch_table(pulsar)],
        )
