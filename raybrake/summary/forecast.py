"""A forecast in words."""

from collections.abc import Mapping
from typing import Any

from raybrake.population.checks.concerns import some_names


def models_of(summary: Mapping[str, Any]) -> dict[str, Any]:
    """The widths under each model, with the one that the pulsars are ranked for first."""
    if "torque" in summary:
        return {"The torque's own index": summary["torque"], "The indices as they are measured": summary}
    return {"The torque's own index" if summary["population"] == "torque" else "The population": summary}


def _change(own: Mapping[str, float]) -> str:
    return "{width_now:.3g} to {width_median:.3g} ({width_q05:.3g} to {width_q95:.3g})".format(**own)


def forecast_lines(summary: Mapping[str, Any]) -> list[str]:
    models = models_of(summary)
    lines = [f"With {summary['years']:g} more years on all {summary['pulsars']} pulsars:"]
    for title, own in models.items():
        mu, sigma = _change(own["mu_pl"]), _change(own["sigma_pl"])
        lines.append(f"{title}: the 90% width of μ_pl goes from {mu}, and that of σ_pl from {sigma}.")
    if budget := summary["observations"]:
        lead = next(iter(models.values()))["mu_pl"]
        listed = [row["name"] for row in summary["per_pulsar"] if row["proposed_observations"]]
        lines.append(
            f"With {budget:,} observations, the proposed list of {len(listed)} ({some_names(listed)}) gives μ_pl "
            f"a width of {lead['width_proposed']:.3g}. Timing all alike gives {lead['width_alike']:.3g}."
        )
    return lines
