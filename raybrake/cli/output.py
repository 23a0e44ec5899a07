"""A command's summary as JSON, or as the answer that its page begins with."""

import importlib
import json
from collections.abc import Mapping
from typing import Any

import click

Summary = Mapping[str, Any]
_WITH_A_PAGE = ("fit", "noise", "study", "calibration", "comparison", "forecast", "reproduction")


def _answer(summary: Summary) -> str:
    """Each kind's package is imported only now, as that takes longer than many commands do."""
    kind = summary["kind"]
    module = importlib.import_module(f"raybrake.results.{kind}.summary")
    typed = getattr(module, f"{kind.capitalize()}Summary").model_validate(summary)
    text = module.answer(typed).text()
    return f"{text}\n\n" + "\n".join(module.trust(typed)) if kind == "fit" else str(text)


def _job(job: Summary) -> str:
    state = f"is {job['state']}" if job["exit_status"] is None else f"has {job['state']}"
    lines = [f"Job {job['job']} {state}" + (f", at {job['progress']}." if job["progress"] else ".")]
    lines += [f"  On the head node: {output}" for output in job["outputs"]] or [
        f"  Its results go to {job['results']}."
    ]
    return "\n".join(lines + [f"  Fetched: {path}" for path in job.get("fetched", ())])


def _text(summary: Summary) -> str:
    kind, parts = summary["kind"], []
    if kind in _WITH_A_PAGE:
        parts += [_answer(each) for each in (summary, summary.get("comparison")) if each]
    elif kind == "draws":
        from raybrake.results.fit.summary import draws_table

        parts.append(draws_table(summary).text())
    elif kind == "job":
        parts.append(_job(summary))
    elif kind == "jobs":
        parts += [f"{_job(each)}\n  {each['command']}" for each in summary["jobs"]] or ["This cluster has no jobs."]
    elif kind == "estimate":
        unit = "fits" if "fits" in summary else "realizations"
        parts.append(
            f"{summary['cell_count']:,} cells, {summary[unit]:,} {unit}: about {summary['cpu_seconds'] / 3600:.2g} CPU "
            f"hours and {summary['storage_bytes'] / 1e6:,.1f} MB in {summary['storage_files']:,} files"
        )
    if kind in ("table", "noise") and summary["out"]:
        failed = f"; {len(summary['failures'])} failed" if summary.get("failures") else ""
        noun = "pulsar" if summary["pulsars"] == 1 else "pulsars"
        parts.append(f"Wrote {summary['pulsars']} {noun} to {summary['out']}{failed}")
    if "report" in summary:
        parts.append(f"Report: {summary['report']}")
    return "\n\n".join(parts)


def emit(summary: Summary, as_json: bool) -> None:
    """Warnings go to stderr."""
    for warning in (*summary.get("warnings", ()), *summary.get("comparison", {}).get("warnings", ())):
        click.echo(f"Warning: {warning}", err=True)
    click.echo(json.dumps(summary) if as_json else _text(summary))
