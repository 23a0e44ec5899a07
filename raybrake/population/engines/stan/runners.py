"""Run a Stan program through CmdStan or through stanli."""

import functools
import hashlib
import logging
import re
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from raybrake.compiled import Floats, cache_dir
from raybrake.errors import InputError, RaybrakeError
from raybrake.locks import courtesy_lock
from raybrake.population.settings import Method

STATISTICS = {"lp__": "lp", "divergent__": "diverging", "treedepth__": "tree_depth", "energy__": "energy"}
_LOCK_SECONDS = 600.0  # a first build compiles CmdStan's own sources too
_PACKAGE = Path(__file__).parents[3]
_NOT_INSTALLED = "CmdStan is not installed, or CMDSTAN does not name its folder"
log = logging.getLogger(__name__)


class Job(NamedTuple):
    """`program` is the name of one of ours, unless the `text` of a user's is given."""

    program: str
    data: dict[str, Any]
    inits: list[dict[str, Any]]  # one for each chain, or none
    wanted: tuple[str, ...]
    text: str = ""


@functools.cache
def source(name: str) -> str:
    """A program with its includes filled in. A wheel holds them in the package, and a checkout beside it.

    In PROGRAM-KIND, the includes whose names start with model_ are those that start with KIND_.
    """
    folder = _PACKAGE / "_stan" if (_PACKAGE / "_stan").is_dir() else _PACKAGE.parent / "stan"
    program, _, kind = name.partition("-")
    text = (folder / f"{program}.stan").read_text(encoding="utf-8").replace("#include model_", f"#include {kind}_")
    return re.sub(r"#include (\w+)\.stan", lambda match: source(f"include/{match[1]}"), text)


def _cmdstan_problem(must_compile: bool) -> str | None:
    import cmdstanpy

    try:  # with no folder, cmdstan_path raises; cmdstan_version would log as well
        cmdstanpy.cmdstan_path()
    except ValueError:
        return _NOT_INSTALLED
    release = cmdstanpy.cmdstan_version() or (0, 0)
    if release < ((2, 37) if int(cmdstanpy.__version__.split(".")[0]) >= 2 else (2, 33)):
        return f"CmdStan {release[0]}.{release[1]} is too old for cmdstanpy {cmdstanpy.__version__}"
    try:
        if must_compile:
            _compiled("tabulated-trend", source("tabulated-trend"))
    except RaybrakeError:
        return f"CmdStan {release[0]}.{release[1]} cannot compile a model here (--runner cmdstan shows why)"
    return None


def choose_runner(wish: str) -> tuple[str, str]:
    """Return "cmdstan" or "stanli", and a description with its version."""
    if wish != "stanli":
        import cmdstanpy

        if not (problem := _cmdstan_problem(must_compile=wish == "auto")):
            major, minor = cmdstanpy.cmdstan_version() or (0, 0)
            return "cmdstan", f"CmdStan {major}.{minor} through cmdstanpy {cmdstanpy.__version__}"
        if wish == "cmdstan":
            raise InputError(f"runner: {problem}. Install a current CmdStan, or use --runner stanli.")
        if problem != _NOT_INSTALLED:
            log.warning("%s, so stanli runs instead.", problem)
    return "stanli", f"stanli {version('stanli')}"


def sample(job: Job, method: Method, seed: int, cores: int = 1) -> dict[str, Floats]:
    """Draws of the wanted variables and the sampler's statistics, each shaped (chain, draw, ...).

    Each chain has its own random stream, so `cores` changes no number.
    """
    run = _run_cmdstan if choose_runner(method.runner)[0] == "cmdstan" else _run_stanli
    return run(job, method, seed, min(cores, method.chains))


@functools.cache
def intermediate_code(text: str) -> str:
    import stanli

    return stanli.stan_to_mir(text)


def stanli_model(text: str, data: dict[str, Any]) -> Any:
    import stanli

    return stanli.Model(mir=intermediate_code(text), data=data)


def _run_stanli(job: Job, method: Method, seed: int, cores: int) -> dict[str, Floats]:
    model = stanli_model(job.text or source(job.program), job.data)
    fit = model.sample(
        chains=method.chains,
        seed=seed,
        warmup=method.warmup,
        samples=method.draws,
        delta=method.adapt_delta,
        inits=np.array([model.unconstrain(start) for start in job.inits]) if job.inits else None,
        parallel_chains=cores,
        refresh=0,
    )
    statistics = {name: fit[name].reshape(method.chains, -1) for name in STATISTICS}
    return {name: fit.draws(name) for name in job.wanted} | statistics


@functools.cache
def _compiled(program: str, text: str) -> Any:
    import cmdstanpy

    logging.getLogger("cmdstanpy").disabled = True  # its findings reach the user as our own warnings
    identity = hashlib.sha256((text + cmdstanpy.cmdstan_path()).encode()).hexdigest()[:16]
    folder = cache_dir() / f"{program}-{identity}"
    executable = folder / program
    if executable.exists():
        return cmdstanpy.CmdStanModel(exe_file=executable)
    # One lock for all programs: their first builds share object files in CmdStan's own folder.
    with courtesy_lock(cache_dir() / "cmdstan.lock", _LOCK_SECONDS):
        if not executable.exists():
            log.info("CmdStan is compiling %s. That takes a few minutes, once.", program)
            folder.mkdir(exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as draft:
                file = Path(draft, f"{program}.stan")
                file.write_text(text, encoding="utf-8")
                try:
                    Path(cmdstanpy.compile_stan_file(file)).replace(executable)
                except (ValueError, RuntimeError, OSError) as error:
                    raise RaybrakeError(f"CmdStan could not compile; try --runner stanli. {error}") from None
    return cmdstanpy.CmdStanModel(exe_file=executable)


def _run_cmdstan(job: Job, method: Method, seed: int, cores: int) -> dict[str, Floats]:
    with tempfile.TemporaryDirectory(prefix="raybrake-stan-") as folder:
        fit = _compiled(job.program, job.text or source(job.program)).sample(
            job.data,
            chains=method.chains,
            seed=seed,
            iter_warmup=method.warmup,
            iter_sampling=method.draws,
            adapt_delta=method.adapt_delta,
            inits=job.inits or None,
            parallel_chains=cores,
            sig_figs=18,
            show_progress=False,
            output_dir=folder,
        )
        variables = {name: fit.stan_variable(name) for name in job.wanted}
        statistics = {name: fit.method_variables()[name].T for name in STATISTICS}
    shape = method.chains, method.draws
    return {name: values.reshape(*shape, *values.shape[1:]) for name, values in variables.items()} | statistics
