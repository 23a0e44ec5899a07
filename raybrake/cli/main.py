"""The commands. Each is a few lines over a function that raybrake exports."""

import atexit
import contextlib
import gc
import logging
import os
import signal
import sys
from typing import Any, NamedTuple

import click

import raybrake
from raybrake.cli import options
from raybrake.cli.output import Summary, emit
from raybrake.errors import InputError, RaybrakeError, full_disk, is_full_disk
from raybrake.user_code.names import RUNS_CODE

_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000
_EXAMPLES = {
    "simulate": "--pulsars 12 --nudot-min 1e-12 --out truth.csv --toas timing",
    "measure": "timing --out pulsars.csv",
    "noise": "timing --out noise.csv --report noise-report",
    "analyse": "timing --out report",
    "fit": "pulsars.csv --out fit.zarr",
    "forecast": "report/fit.zarr --years 5 --out plan.csv --report plan",
    "compare": "field.zarr wind.zarr waves.zarr --report laws",
    "calibrate": "--realizations 10000 --out calibration.zarr",
    "study": "--pulsars 20,50 --engine quadrature --realizations 100 --out study.zarr",
    "status": "study.zarr",
    "replay": "study.zarr --cell 1 --realization 7 --out replayed.zarr",
    "report": "study.zarr --out study-report",
    "reproduce": "--quick --out results",
    "submit": "--address http://127.0.0.1:8265 -- study paper --out paper.zarr",
    "job": "JOB_ID --address http://127.0.0.1:8265 --follow --fetch .",
}


def _write_example(formatter: click.HelpFormatter, command: str) -> None:
    with formatter.section("Example"):
        formatter.write(f"  raybrake {command} {_EXAMPLES[command]}\n")


class Outcome(NamedTuple):
    """What every command returns."""

    summary: Summary
    status: int = 0


class _Command(click.Command):
    """Only the summary goes to stdout. The help ends with an example."""

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        _write_example(formatter, str(self.name))

    def invoke(self, ctx: click.Context) -> None:
        as_json = ctx.params.pop("as_json")
        with contextlib.redirect_stdout(sys.stderr):  # Ray prints its news of lost workers
            summary, status = super().invoke(ctx)
        emit(summary, as_json)
        sys.exit(status)


class _Commands(click.Group):
    command_class = _Command

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        _write_example(formatter, "analyse")


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(raybrake.__version__, prog_name="raybrake")
def commands() -> None:
    """Infer the distribution of pulsar braking indices from noisy timing data."""
    if (expected := os.environ.get("RAYBRAKE_EXPECTED_VERSION", raybrake.__version__)) != raybrake.__version__:
        raise RaybrakeError(f"The job came from raybrake {expected}, but the cluster has {raybrake.__version__}.")


@commands.command()
@click.argument("spec", required=False)
@options.out("TABLE.csv")
@options.recipe(several=False)
@options.population(several=False, help_text="The shape of the injected distribution of n [gaussian].")
@click.option("--toas", "toas_dir", metavar="DIR", help="Also write par and tim files here.")
@options.together(options.seed, options.assignments, options.as_json)
def simulate(population: str | None, **given: Any) -> Outcome:
    """Simulate a population, and write its measurement table."""
    table = raybrake.simulate(**options.given(given | {"injection": population}))
    return Outcome({"kind": "table", "pulsars": len(table), "out": given["out"]})


@commands.command()
@click.argument("paths", nargs=-1, required=True, metavar="DIR_OR_PAR...")
@options.out("TABLE.csv")
@options.together(options.timing, options.ray, options.as_json)
def measure(**given: Any) -> Outcome:
    """Measure real pulsars from their par and tim files."""
    found = raybrake.measure(**given)
    summary = {"kind": "table", "pulsars": len(found.table), "out": given["out"], "notes": found.warnings}
    return Outcome(summary | {"failures": found.failures}, int(bool(found.failures)))


@commands.command()
@click.argument("table", nargs=-1, required=True, metavar="INPUT...")
@options.out("NOISE.csv", required=False)
@click.option("--report", metavar="DIR", help="Also write a page for each pulsar here.")
@click.option("--priors", metavar="PRESET|FILE.toml", help="[real]")
@click.option("--par-dir", metavar="DIR", help="Also write par files with the fitted parameters here.")
@options.together(
    options.overrides,
    options.glitches,
    options.part(several=False),
    options.seed,
    options.timing,
    options.ray,
    options.as_json,
)
def noise(**given: Any) -> Outcome:
    """Measure each pulsar's braking index under its own noise.

    An INPUT is a par file, a folder of them, a spin series, or a table that measure wrote.
    """
    summary = raybrake.noise(**options.given(given)).summary
    return Outcome(summary, int(bool(summary["failures"])))


@commands.command()
@click.argument("paths", nargs=-1, required=True, metavar="INPUT...")
@options.together(options.out("DIR"), options.background, options.glitches, options.timing)
@options.together(options.method(several=False, several_laws=True), options.selection)
@options.together(options.seed, options.assignments, options.ray, options.as_json)
def analyse(**given: Any) -> Outcome:
    """Go from your pulsars to a finished report on their population.

    An INPUT is a par file, a folder of them, a spin series, a measured table, or a table of quoted indices.
    """
    summary = raybrake.analyse(**options.given(given)).summary
    return Outcome(summary, int(bool(summary["failures"])))


@commands.command()
@click.argument("table")
@options.out("FIT.zarr", required=False)
@options.method(several=False)
@options.together(options.selection, options.seed, options.assignments, options.as_json)
def fit(**given: Any) -> Outcome:
    """Fit the population of one table, as analyse does, with no report."""
    return Outcome(raybrake.fit(**options.given(given)).summary)


@commands.command()
@click.argument("fit", metavar="FIT.zarr")
@options.campaign(several=False)
@click.option("--observations", type=click.IntRange(min=1), metavar="N", help="A budget, for which a list is proposed.")
@click.option("--candidates", metavar="FILE|atnf", help="A catalogue of pulsars that could be added.")
@click.option("--dec-min", type=float, metavar="DEGREES", help="The candidates' least declination [from the sites].")
@click.option("--dec-max", type=float, metavar="DEGREES", help="The candidates' greatest declination [from the sites].")
@options.out("PLAN.csv", required=False)
@click.option("--report", metavar="DIR", help="Also write a page with the plan and its figures here.")
@options.together(
    options.own_code("population", "law", "selection", "part"), options.seed, options.ray, options.as_json
)
def forecast(**given: Any) -> Outcome:
    """Say what more years of timing would give, and on which pulsars."""
    return Outcome(raybrake.forecast(**options.given(given)).summary)


@commands.command()
@click.argument("fits", nargs=-1, required=True, metavar="FIT.zarr...")
@click.option("--report", metavar="DIR", help="Also write a page with the tables and a figure here.")
@options.as_json
def compare(**given: Any) -> Outcome:
    """Set fits side by side, and rank those of the same data."""
    return Outcome(raybrake.compare(**given))


@commands.command()
@options.out("CAL.zarr")
@click.option("--table", metavar="TABLE.csv", help="Take ν, ν̇, epochs and errors from a pulsar of this table.")
@click.option("--pulsar", type=options.Words(several=True), metavar="NAME,...", help="Which pulsar of it.")
@click.option("--degree", type=click.IntRange(2, 8), help="Degree of the fitted polynomial [3].")
@options.sweep
def calibrate(**given: Any) -> Outcome:
    """Calibrate the likelihood's constants. SPEC is a TOML file or a preset."""
    return Outcome(raybrake.calibrate(**options.given(given, several=True)))


@commands.command()
@options.out("STUDY.zarr")
@options.together(options.recipe(several=True), options.method(several=True))
@click.option("--like", metavar="FIT.zarr", help="Test that fit, on simulated samples like its own.")
@options.campaign(several=True)
@click.option("--simulator", metavar="FILE.py:NAME", help="Your own function, in place of the recipe.")
@click.option("--stan-program", type=options.Words(several=True), metavar="FILE.stan", help="Your own, as the fit.")
@options.law("--injected-law", several=True, help_text="The law that is injected [the one that is fitted].")
@click.option("--truth", type=options.Words("fixed", "prior", several=True), help="[fixed]")
@click.option("--timeout", type=click.FloatRange(0, 1e6, min_open=True), metavar="S", help="For one fit [3600].")
@click.option("--retry-failed", is_flag=True, help="Run the store's failed fits again.")
@click.option("--check-fit", is_flag=True, default=None, help="Also count the fits that fail the check of fit.")
@click.option("--keep", type=options.Words("pulsars", "population"), help="What the store holds [pulsars].")
@click.option("--writers", type=click.Choice(["auto", "driver", "workers"]), help="Who writes the store [auto].")
@click.option("--metrics", metavar="FILE.py:NAME", help="Your own numbers for each fit, which the store keeps.")
@click.option("--until-error", type=float, metavar="E", help="Stop each cell once its coverages have this error.")
@click.option("--cpu-hours", type=float, metavar="H", help="Stop once the store's fits have had this much CPU time.")
@click.option("--require-pass", is_flag=True, help="Exit with 1 unless every cell passes.")
@options.sweep
def study(**given: Any) -> Outcome:
    """Run a PP study. SPEC is a TOML file or a preset."""
    summary = raybrake.study(**options.given(given, several=True))
    return Outcome(summary, int(bool(summary.get("failures")) or not summary.get("passed", True)))


@commands.command()
@click.argument("store")
@options.together(options.address, options.as_json)
def status(store: str, address: str | None) -> Outcome:
    """Summarise a store, finished or not."""
    return Outcome(raybrake.status(store, address=address))


@commands.command()
@click.argument("store")
@click.option("--realization", type=click.IntRange(min=0), required=True, metavar="N", help="Which realization.")
@click.option(
    "--cell", type=click.IntRange(min=0), default=0, metavar="N", help="Which cell, as status lists them [0]."
)
@options.own_code(*RUNS_CODE)
@options.together(options.out("FIT.zarr", required=False), options.as_json)
def replay(**given: Any) -> Outcome:
    """Repeat one realization of a study, without Ray."""
    return Outcome(raybrake.replay(**options.given(given)).summary)


@commands.command()
@click.argument("store")
@options.together(options.out("DIR"), options.background, options.address, options.as_json)
def report(**given: Any) -> Outcome:
    """Write a store's page, figures and tables."""
    return Outcome({"kind": "report", "report": str(raybrake.write_report(**given))})


@commands.command()
@options.out("DIR")
@click.option("--quick", is_flag=True, help="A small version.")
@click.option("--catalogue", metavar="FILE|atnf", help="psrcat.db, a table, or the live catalogue [a stand-in].")
@options.together(options.seed, options.ray, options.as_json)
def reproduce(**given: Any) -> Outcome:
    """Reproduce the paper, and compare."""
    return Outcome(raybrake.reproduce(**options.given(given)))


@commands.command()
@click.argument("command", nargs=-1, required=True, metavar="-- COMMAND...")
@click.option("--detach", is_flag=True, help="Return as soon as the job is submitted.")
@options.together(options.jobs_api, options.as_json)
def submit(**given: Any) -> Outcome:
    """Run a command on a cluster, as a Ray job."""
    found = raybrake.submit(**given)
    return Outcome({"kind": "job"} | found, found["exit_status"] or 0)


@commands.command()
@click.argument("job_id", required=False)
@click.option("--follow", is_flag=True, help="Show its log until it ends, and exit with its status.")
@click.option("--stop", is_flag=True, help="Stop it. Its store can be resumed.")
@click.option("--fetch", metavar="DIR", help="Copy its results into this local folder.")
@options.together(options.jobs_api, options.as_json)
def job(**given: Any) -> Outcome:
    """Show or stop a submitted job, or fetch its results. With no JOB_ID, list the jobs."""
    found = raybrake.job(**given)
    if given["job_id"] is None:
        return Outcome({"kind": "jobs"} | found)
    return Outcome({"kind": "job"} | found, found["exit_status"] if given["follow"] else 0)


def _spare_the_wait() -> None:
    """Idle BLAS threads spin on the cores that our own work wants, and imports make little garbage."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def main() -> None:
    _spare_the_wait()
    handler = logging.StreamHandler(sys.stderr)
    logger = logging.getLogger("raybrake")
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.INFO)
    # Stan watches only for Ctrl-C, so SIGTERM becomes that. A shell makes its background jobs ignore Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    try:
        commands.main(prog_name="raybrake", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        sys.exit(2)
    except RaybrakeError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        if not is_full_disk(error):
            raise
        click.echo(f"Error: {full_disk(error.filename or 'The output')}", err=True)
        sys.exit(1)
    except click.Abort as error:
        click.echo(str(error.__cause__ or "") or "Stopped. Run the same command to resume.", err=True)
        sys.exit(130)
