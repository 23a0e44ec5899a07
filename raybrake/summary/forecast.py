"""A forecast in words."""

from collections.abc import Mapping
from typing import Any

from raybrake.population.checks.concerns import some_names


def what_is_forecast(summary: Mapping[str, Any]) -> str:
    return "The torque's own index" if summary["population"] == "torque" else "The population"


def _change(own: Mapping[str, float]) -> str:
    return "{width_now:.3g} to {width_median:.3g} ({width_q05:.3g} to {width_q95:.3g})".format(**own)


def forecast_lines(summary: Mapping[str, Any]) -> list[str]:
    mu, sigma = _change(summary["mu_pl"]), _change(summary["sigma_pl"])
    lines = [
        f"With {summary['years']:g} more years on all {summary['pulsars']} pulsars:",
        f"{what_is_forecast(summary)}: the 90% width of μ_pl goes from {mu}, and that of σ_pl from {sigma}.",
    ]
    if budget := summary["observations"]:
        lead = summary["mu_pl"]
        listed = [row["name"] for row in summary["per_pulsar"] if row["proposed_observations"]]
        lines.append(
            f"With {budget:,} observations, the proposed list of {len(listed)} ({some_names(listed)}) gives μ_pl "
            f"a width of {lead['width_proposed']:.3g}. Timing all alike gives {lead['width_alike']:.3g}."
        )
    return lines
