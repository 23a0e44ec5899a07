"""The words of a result. Each kind keeps them in a template, as macros whose blank lines part the paragraphs."""

import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jinja2

from raybrake.errors import some_names
from raybrake.results.page.tables import ShownTable
from raybrake.results.values import as_text

_LABELS = {
    "mu_pl": "μ_pl",
    "sigma_pl": "σ_pl",
    "chi": "χ",
    "n_pl_population": "n_pl of the population",
    "mu_1": "μ₁",
    "mu_2": "μ₂",
    "weight_1": "w₁",
    "centre_exponent": "exponent of the centre",
    "spread_exponent": "exponent of the spread",
    "recovering_share": "share that is recovering, with no known glitch",
    "glitch_log_odds": "ln odds of recovering that a glitch adds",
    "recovery_1kyr": "median recovery at 1 kyr",
    "recovery_10kyr": "median recovery at 10 kyr",
    "recovery_100kyr": "median recovery at 100 kyr",
    "recovery_1myr": "median recovery at 1 Myr",
    "recovery_scatter": "scatter of ln recovery",
    "secular_scale": "scale of the secular anomaly at 100 kyr",
    "secular_mean": "mean secular anomaly at 100 kyr",
    "secular_exponent": "exponent of age in the secular anomaly",
    "field_rate_per_kyr": "Ḃ/B (per kyr)",
    "field_rate_spread_per_kyr": "spread of Ḃ/B (per kyr)",
    "field_timescale_kyr": "field timescale (kyr)",
    "wind_share": "wind share",
    "wind_slope": "slope of the wind's log odds, per decade of power",
    "wind_scatter": "scatter of the wind's log odds",
    "ellipticity_scatter": "scatter of ln ellipticity",
    "index_scatter": "further scatter of n",
    "age_kyr": "age (kyr)",
    "noise_level": "level, log₁₀(χ/ν)",
    "nu_exponent": "exponent of ν",
    "nudot_exponent": "exponent of |ν̇|",
    "recycled_offset": "offset of recycled pulsars (dex)",
    "scatter_dex": "scatter (dex)",
    "slope_centre": "centre of the slopes β",
    "slope_spread": "spread of the slopes β",
}


class Answer(NamedTuple):
    """What a result says first, on the page and in the terminal alike."""

    paragraphs: list[str]
    tables: Sequence[ShownTable] = ()

    def text(self) -> str:
        return "\n\n".join(filter(None, ["\n".join(self.paragraphs), *(table.text() for table in self.tables)]))


def label(name: str) -> str:
    """A parameter in words. One of a user's model keeps its name."""
    return _LABELS.get(name, name)


@functools.cache
def _templates() -> jinja2.Environment:
    """They give plain text, which the page escapes."""
    loader = jinja2.PackageLoader("raybrake", "results")
    templates = jinja2.Environment(
        loader=loader, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    templates.filters |= {"label": label, "names": some_names, "number": as_text, "as": format}
    return templates


def prose(template: str, macro: str, *arguments: Any) -> list[str]:
    text = getattr(_templates().get_template(f"{template}.j2").module, macro)(*arguments)
    return [" ".join(paragraph.split()) for paragraph in re.split(r"\n\s*\n", text) if paragraph.strip()]
