"""A command's summary as text, or as JSON."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import click

Summary = Mapping[str, Any]
_PULSARS_SHOWN, _ROWS_SHOWN = 15, 40
_OF_THE_TORQUE = "The torque's own index, apart from the recovery from glitches and the secular anomaly:"
_INDICES = {
    "between": "n is the index between glitches. It includes any recovery from them, and so can be far above 3.",
    "long_term": "n is the long-term index: for a glitching pulsar it includes the glitches' steps in ν̇.",
}


def _number(value: Any, form: str = ".4g") -> str:
    return "-" if value is None else format(value, form)


def _aligned(rows: list[list[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _settings(cell: Summary) -> str:
    return " ".join(f"{key}={value}" for key, value in cell["settings"].items())


def _interval_rows(summary: Summary) -> list[list[str]]:
    from raybrake.summary.intervals import limits, parameter_intervals

    intervals = parameter_intervals(summary) | summary.get("noise_population", {})
    bounded = limits(summary) if summary["kind"] == "fit" else {}
    rows = [["", "5%", "median", "95%"]]
    for name, interval in intervals.items():
        if bounded.get(name) == "upper":
            rows.append([name, "", "below", _number(interval["q95"])])
        elif bounded.get(name) == "lower":
            rows.append([name, _number(interval["q05"]), "or more", ""])
        else:
            rows.append([name, *map(_number, interval.values())])
    return rows


def _first_lines(summary: Summary) -> Iterator[str]:
    """What was fitted, and what the answer leans on."""
    engine = summary["stan"] if summary["engine"] == "stan" else summary["engine"]
    used = summary.get("likelihoods", {})
    likelihood = f"{summary['likelihood']} likelihood"
    if len(used) > 1:
        likelihood = "likelihoods: " + ", ".join(f"{count} {name}" for name, count in used.items())
    yield f"{summary['pulsars']} pulsars, {likelihood}, {engine}"
    if "selection_rule" in summary:
        yield f"The fit allows for the selection {summary['selection_rule']}."
    if "torque_law" in summary:
        yield f"The torque's own index under the law {summary['torque_law']['name']}, apart from the recovery:"
    elif summary.get("population") == "torque":
        yield _OF_THE_TORQUE
    elif summary["likelihood"] == "spectral":
        yield _INDICES[summary.get("index", "between")]
    yield from summary.get("leans_on", ())
    if trend := summary.get("trend"):
        unit = " years" if trend["column"] == "age" else ""
        yield f"mu_pl and sigma_pl are those at {trend['column']} = {trend['reference']:.6g}{unit}."


def _fit(summary: Summary) -> Iterator[str]:
    from raybrake.population.checks.misfit import describe_misfit

    yield from describe_misfit(summary.get("misfit"))
    yield from _first_lines(summary)
    yield from _aligned(_interval_rows(summary))
    if trend := summary.get("trend"):
        found, error = trend["log_bayes_factor"], trend["log_bayes_factor_error"]
        yield f"ln Bayes factor, against no trend: {_number(found, '.2f')} ± {_number(error, '.2f')}"
    names = summary["informative"]
    listed = ", ".join(names[:10]) or "none stands out"
    if len(names) > 10:
        listed += ", ..."
    yield f"Informative pulsars: {summary['informative_pulsars']:.1f} ({listed})"
    for key, label in (("log_evidence", "ln evidence"), ("log_bayes_factor", "ln Bayes factor, against one Gaussian")):
        if key in summary:
            yield f"{label}: {_number(summary[key], '.2f')} ± {_number(summary[f'{key}_error'], '.2f')}"
    if "log_bayes_factor_change" in (wider := summary.get("wider_priors", {})):
        yield f"With priors {wider['factor']:g} times as wide, it changes by {wider['log_bayes_factor_change']:+.1f}."
    yield ", ".join(f"{key} {_number(value)}" for key, value in summary["diagnostics"].items() if key != "ess")
    yield from _old_pulsars(summary)
    if "comparison" in summary:
        yield ""
        yield from _comparison(summary["comparison"])
    if "report" in summary:
        yield f"Report: {summary['report']}"


def _old_pulsars(summary: Summary) -> Iterator[str]:
    if summary.get("old_pulsars"):
        from raybrake.population.checks.old_pulsars import describe_old_pulsars

        yield describe_old_pulsars(summary["old_pulsars"])


def _noise(summary: Summary) -> Iterator[str]:
    from raybrake.report.tables import interval_text
    from raybrake.summary.noise import LIKELY_GLITCH, RED_DETECTED

    def interval(row: Summary, name: str) -> str:
        return interval_text([row[f"{name}_{point}"] for point in ("q05", "median", "q95")]).replace("−", "-")

    def glitch(row: Summary) -> str:
        if (row["log_bayes_glitch"] or 0) <= LIKELY_GLITCH:
            return "none"
        when = f"day {row['glitch_days']:+.0f}" if row["glitch_mjd"] is None else f"MJD {row['glitch_mjd']:.0f}"
        size = "unknown" if row["glitch_size"] is None else f"{row['glitch_size']:.1e}"
        return f"{when}, Δν/ν {size}, ln B {row['log_bayes_glitch']:.0f}"

    best = sorted(summary["per_pulsar"], key=lambda row: row["n_q95"] - row["n_q05"])[:_PULSARS_SHOWN]
    rows = [["pulsar", "n between glitches", "n long-term", "red-noise slope", "outliers", "unlisted glitch"]]
    for row in best:
        slope = interval(row, "slope") if row["log_bayes_red"] > RED_DETECTED else "not detected"
        rows.append(
            [
                row["name"],
                interval(row, "n"),
                interval(row, "n_long_term"),
                slope,
                str(row["outliers"]),
                glitch(row),
            ]
        )
    whose = f" of the {len(best)} most precise pulsars" if len(best) < summary["pulsars"] else ""
    yield f"Medians and 90% intervals{whose}:"
    yield from _aligned(rows)
    yield from _old_pulsars(summary)
    if summary["out"]:
        yield from _table(summary)
    if "report" in summary:
        yield f"Report: {summary['report']}"


def _forecast(summary: Summary) -> Iterator[str]:
    from raybrake.summary.forecast import forecast_lines

    yield from forecast_lines(summary)
    rows = [["pulsar", "width of n now", "5%", "median", "95%", "gain", "what helps"]]
    for row in summary["per_pulsar"][:_PULSARS_SHOWN]:
        widths = (_number(row[f"width_{point}"], ".3g") for point in ("now", "q05", "median", "q95"))
        rows.append([row["name"], *widths, f"{row['gain']:.1%}", row["what_helps"]])
    yield from _aligned(rows)
    if "report" in summary:
        yield f"Report: {summary['report']}"


def _comparison(summary: Summary) -> Iterator[str]:
    from raybrake.report.comparison import answer, tables
    from raybrake.report.tables import as_text

    yield from answer(summary)
    for table in tables(summary):
        yield f"\n{table.caption}"
        yield from _aligned([list(table.columns), *(list(map(as_text, row)) for row in table.rows[:_ROWS_SHOWN])])
    if "report" in summary:
        yield f"Report: {summary['report']}"


def _calibration(summary: Summary) -> Iterator[str]:
    cells = len(summary["cells"])
    yield f"{cells} cells of {summary['realizations']:,} realizations; {summary['pooled_realizations']:,} pooled"
    if "errors" in summary:
        names = [name for name in summary["errors"] if name != "mean_square_n"]
        yield from _aligned(
            [[name, _number(summary[name]), f"± {_number(summary['errors'][name], '.1g')}"] for name in names]
        )
        for name in ("lognormal", "gamma"):
            yield f"{name} fit to S: KS distance {summary[name]['ks_distance']:.3f}, p = {summary[name]['ks_p']:.2g}"


def _study(summary: Summary) -> Iterator[str]:
    names = dict.fromkeys(name for cell in summary["cells"] for name in cell["coverage90"])
    rows = [["cell", "done", "failed", *names, "informative", "settings"]]
    for number, cell in enumerate(summary["cells"]):
        counts = [str(number), f"{cell['done']}/{cell['realizations']}", str(cell["failed"])]
        coverage = [_number(cell["coverage90"].get(name), ".1%") for name in names]
        rows.append([*counts, *coverage, _number(cell["informative_pulsars"], ".1f"), _settings(cell)])
    yield "Share of truths inside their 90% interval:"
    yield from _aligned(rows)
    for cell in summary["cells"]:
        if cell.get("verdict"):
            label = f"{_settings(cell)}: " if len(summary["cells"]) > 1 else ""
            yield label + cell["verdict"]["text"]
    if preferred := summary.get("preferred"):
        yield "Share of samples in which each model has the highest evidence:"
        for case in preferred:
            shares = ", ".join(f"{name} {share:.0%}" for name, share in case["shares"].items())
            yield f"{_settings(case) or 'all'}: {shares}"
    for failure in summary["failures"]:
        yield "Failed: cell {cell}, realization {realization}, seed {seed}: {reason}".format(**failure)


def _reproduction(summary: Summary) -> Iterator[str]:
    yield from _aligned(
        [["", "paper", "raybrake", "inferred recipe"], *(list(row.values()) for row in summary["headline"])]
    )
    yield f"Report: {summary['report']}"


def _table(summary: Summary) -> Iterator[str]:
    failed = f"; {len(summary['failures'])} failed" if summary.get("failures") else ""
    noun = "pulsar" if summary["pulsars"] == 1 else "pulsars"
    yield f"Wrote {summary['pulsars']} {noun} to {summary['out']}{failed}"


_FORMATS = {
    "fit": _fit,
    "draws": lambda summary: _aligned(_interval_rows(summary)),
    "noise": _noise,
    "forecast": _forecast,
    "comparison": _comparison,
    "calibration": _calibration,
    "study": _study,
    "reproduction": _reproduction,
    "table": _table,
    "report": lambda summary: [f"Report: {summary['report']}"],
    "job": lambda summary: ["Job {job} is {state}. Its results go to {results}.".format(**summary)],
    "estimate": lambda summary: [
        f"{summary['cell_count']:,} cells, {summary.get('fits') or summary['realizations']:,} "
        f"{'fits' if 'fits' in summary else 'realizations'}: about {summary['cpu_seconds'] / 3600:.2g} CPU hours "
        f"and {summary['storage_bytes'] / 1e6:,.1f} MB in {summary['storage_files']:,} files"
    ],
}


def emit(summary: Summary, as_json: bool) -> None:
    """Warnings go to stderr."""
    warnings = [*summary.get("warnings", ()), *summary.get("comparison", {}).get("warnings", ())]
    if summary["kind"] == "fit":
        from raybrake.store.released import second_fit_warnings

        warnings = second_fit_warnings(summary) + warnings
    for warning in warnings:
        click.echo(f"Warning: {warning}", err=True)
    click.echo(json.dumps(summary) if as_json else "\n".join(_FORMATS[summary["kind"]](summary)))
