"""The commands. Each is a few lines over a function that raybrake exports."""

import logging
import os
import signal
import sys
from typing import Any

import click

import raybrake
from raybrake.cli import options
from raybrake.cli.output import emit
from raybrake.errors import InputError, RaybrakeError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(raybrake.__version__, prog_name="raybrake")
def commands() -> None:
    """Infer the distribution of pulsar braking indices from noisy timing data."""
    if (expected := os.environ.get("RAYBRAKE_EXPECTED_VERSION", raybrake.__version__)) != raybrake.__version__:
        raise RaybrakeError(f"The job came from raybrake {expected}, but the cluster has {raybrake.__version__}.")


@commands.command()
@click.argument("spec", required=False)
@options.out("TABLE.csv")
@options.recipe(several=False)
@options.population(several=False, help_text="Inject one Gaussian, or two at n = 3 and 5 [gaussian].")
@click.option("--toas", "toas_dir", metavar="DIR", help="Also write par and tim files here.")
@options.together(options.seed, options.assignments, options.as_json)
def simulate(as_json: bool, population: str | None, **given: Any) -> None:
    """Simulate a population, and write its measurement table."""
    table = raybrake.simulate(**options.given(given | {"injection": population}))
    emit({"kind": "table", "pulsars": len(table), "out": given["out"]}, as_json)


@commands.command()
@click.argument("paths", nargs=-1, required=True, metavar="DIR_OR_PAR...")
@options.out("TABLE.csv")
@click.option("--clock-dir", metavar="DIR", help="Observatory clock files, in tempo2's format.")
@click.option("--ephemeris", metavar="NAME|FILE", help="Solar-system ephemeris [the packaged DE421].")
@click.option("--download", is_flag=True, help="Let PINT download ephemerides and clock files.")
@options.together(options.ray, options.as_json)
def measure(as_json: bool, **given: Any) -> None:
    """Measure real pulsars from their par and tim files."""
    found = raybrake.measure(**given)
    summary = {"kind": "table", "pulsars": len(found.table), "out": given["out"], "notes": found.warnings}
    emit(summary | {"failures": found.failures}, as_json)


@commands.command()
@click.argument("table")
@options.out("FIT.zarr", required=False)
@options.method(several=False)
@click.option("--exclude-flags", metavar="FLAG,...|all", help="Leave out pulsars with these flags.")
@options.together(options.cuts(several=False), options.seed, options.assignments, options.as_json)
def fit(as_json: bool, **given: Any) -> None:
    """Fit a measurement table."""
    emit(raybrake.fit(**options.given(given)).summary, as_json)


@commands.command()
@options.out("CAL.zarr")
@click.option("--table", metavar="TABLE.csv", help="Take ν, ν̇, epochs and errors from a pulsar of this table.")
@click.option("--pulsar", type=options.Choices(several=True), metavar="NAME,...", help="Which pulsar of it.")
@click.option("--degree", type=click.IntRange(2, 8), help="Degree of the fitted polynomial [3].")
@options.sweep
def calibrate(as_json: bool, **given: Any) -> None:
    """Calibrate the likelihood's constants. SPEC is a TOML file or a preset."""
    emit(raybrake.calibrate(**options.given(given, several=True)), as_json)


@commands.command()
@options.out("STUDY.zarr")
@options.together(options.recipe(several=True), options.method(several=True))
@click.option("--truth", type=options.Choices("fixed", "prior", several=True), help="[fixed]")
@click.option("--timeout", type=click.FloatRange(0, 1e6, min_open=True), metavar="S", help="For one fit [3600].")
@click.option("--retry-failed", is_flag=True, help="Run the store's failed fits again.")
@options.sweep
def study(as_json: bool, **given: Any) -> None:
    """Run a PP study. SPEC is a TOML file or a preset."""
    emit(raybrake.study(**options.given(given, several=True)), as_json)


@commands.command()
@click.argument("store")
@options.together(options.address, options.as_json)
def status(store: str, address: str | None, as_json: bool) -> None:
    """Summarise a store, finished or not."""
    emit(raybrake.status(store, address=address), as_json, failures_fail=False)


@commands.command()
@click.argument("store")
@click.option("--realization", type=click.IntRange(min=0), required=True, metavar="N", help="Which realization.")
@click.option(
    "--cell", type=click.IntRange(min=0), default=0, metavar="N", help="Which cell, as status lists them [0]."
)
@options.together(options.out("FIT.zarr", required=False), options.as_json)
def replay(as_json: bool, **given: Any) -> None:
    """Repeat one realization of a study, without Ray."""
    emit(raybrake.replay(**given).summary, as_json)


@commands.command()
@click.argument("store")
@options.together(options.out("DIR"), options.address, options.as_json)
def report(as_json: bool, **given: Any) -> None:
    """Write a store's page, figures and tables."""
    emit({"kind": "report", "report": str(raybrake.write_report(**given))}, as_json)


@commands.command()
@options.out("DIR")
@click.option("--quick", is_flag=True, help="A small version.")
@click.option("--catalogue", metavar="FILE|atnf", help="psrcat.db, a table, or the live catalogue [a stand-in].")
@options.together(options.seed, options.ray, options.as_json)
def reproduce(as_json: bool, **given: Any) -> None:
    """Reproduce the paper, and compare."""
    emit(raybrake.reproduce(**options.given(given)), as_json)


@commands.command()
@click.argument("command", nargs=-1, required=True, metavar="-- COMMAND...")
@click.option("--detach", is_flag=True, help="Return as soon as the job is submitted.")
@options.together(options.jobs_api, options.as_json)
def submit(as_json: bool, **given: Any) -> None:
    """Run a command on a cluster, as a Ray job."""
    found = raybrake.submit(**given)
    emit({"kind": "job"} | found, as_json)
    sys.exit(found["exit_status"] or 0)


@commands.command()
@click.argument("job_id")
@click.option("--follow", is_flag=True, help="Show its log until it ends, and exit with its status.")
@click.option("--stop", is_flag=True, help="Stop it. Its store can be resumed.")
@options.together(options.jobs_api, options.as_json)
def job(as_json: bool, **given: Any) -> None:
    """Show or stop a submitted job."""
    found = raybrake.job(**given)
    emit({"kind": "job"} | found, as_json)
    sys.exit(found["exit_status"] if given["follow"] else 0)


def main() -> None:
    handler = logging.StreamHandler(sys.stderr)
    logger = logging.getLogger("raybrake")
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        commands.main(prog_name="raybrake", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        sys.exit(2)
    except RaybrakeError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except click.Abort as error:
        click.echo(str(error.__cause__ or "") or "Stopped. Run the same command to resume.", err=True)
        sys.exit(130)
