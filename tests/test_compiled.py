import os
import shutil
import subprocess
import sys

import filelock
import pytest

from raybrake.locks import courtesy_lock
from tests.helpers import ROOT

# One kernel that calls another, both with reordered sums.
DENSITY = """
import numpy as np
from raybrake.pulsar_noise.brownian.rms import Constants, RmsModel, log_rms_density, red_spectrum

pulsar = RmsModel(*np.array([[150], [1], [0], [1], [0.3], [0.01], [0.001]]))
print(log_rms_density(np.geomspace(1e-3, 1e3, 100), red_spectrum(Constants()), pulsar).tolist())
"""


def output(code, folder, **variables):
    return subprocess.check_output([sys.executable, "-c", code], cwd=folder, env=os.environ | variables, text=True)


@pytest.mark.slow
def test_the_process_that_compiles_gets_the_numbers_of_those_that_load_its_cache(tmp_path):
    caches = dict.fromkeys(("NUMBA_CACHE_DIR", "RAYBRAKE_CACHE"), str(tmp_path))
    compiling, loading = (output(DENSITY, tmp_path, **caches) for _ in range(2))
    assert any(tmp_path.rglob("*.nbc"))
    assert compiling == loading != ""


@pytest.mark.slow
@pytest.mark.long
def test_numbers_do_not_depend_on_which_kernel_was_compiled_first(tmp_path):
    code = """
import numpy as np
from raybrake.timing.fit import rms_with_error
from analysis.generators import independent
from tests import single_pulsars

{first}
rng = np.random.default_rng(0)
found = single_pulsars.noise([independent.pulsar(rng, 5) for _ in range(3)])
print(*found["n_q95"], *found["slope_median"], *found["log_bayes_glitch"])
"""
    alone, after_another = (
        output(code.format(first=first), ROOT, NUMBA_CACHE_DIR=str(tmp_path / name))
        for name, first in (("alone", ""), ("after", "rms_with_error(np.ones(3), np.ones(3))"))
    )
    assert alone == after_another != ""


@pytest.mark.slow
def test_a_change_to_an_inlined_kernel_reaches_its_cached_callers(tmp_path):
    shutil.copytree(ROOT / "raybrake", tmp_path / "raybrake", ignore=shutil.ignore_patterns("__pycache__"))
    code = "from raybrake.population.engines.integrals import overlap; print(overlap(0.0, 0.0, 1.0, 0.0, 1.0)[0])"
    before, file = float(output(code, tmp_path)), tmp_path / "raybrake" / "probability" / "simd.py"
    file.write_text(file.read_text().replace("return total * ", "return 2 * total * "))
    assert float(output(code, tmp_path)) == 2 * before


def test_a_forked_process_can_load_kernels(tmp_path):
    code = """
import multiprocessing, numba, raybrake.compiled

numba.njit(lambda: 1)()
child = multiprocessing.get_context("fork").Process(target=lambda: print(numba.njit(lambda: 2)()))
child.start()
"""
    assert output(code, tmp_path) == "2\n"


@pytest.mark.slow
def test_nowhere_to_write_but_the_named_cache(tmp_path):
    """A file in each folder's place stops even root."""
    shutil.copytree(ROOT / "raybrake", tmp_path / "raybrake", ignore=shutil.ignore_patterns("__pycache__"))
    for package in tmp_path.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    (home := tmp_path / "home").touch()
    places = {"HOME": str(home), "XDG_CACHE_HOME": str(home), "NUMBA_CACHE_DIR": "", "TMPDIR": str(tmp_path)}
    code = "from raybrake.probability import simd; print(round(simd.exp(0.0)))"
    for cache, folder in ((str(tmp_path / "cache"), "cache"), ("", f"raybrake-{os.getuid()}")):
        assert output(code, tmp_path, RAYBRAKE_CACHE=cache, **places) == "1\n"
        assert any((tmp_path / folder).rglob("*.nbc"))


def test_a_warm_cache_needs_no_lock(tmp_path):
    code = "from raybrake.probability import simd; print(round(simd.exp(0.0)))"
    output(code, tmp_path)
    assert output(code, tmp_path, RAYBRAKE_CACHE=str(tmp_path)) == "1\n"
    assert not (tmp_path / "numba.lock").exists()


def test_a_lock_that_cannot_be_had_is_passed(tmp_path, monkeypatch):
    with courtesy_lock(tmp_path / "lock", 1) as first, courtesy_lock(tmp_path / "lock", 0.01) as second:
        assert (first, second) == (True, False)

    def unsupported(*_, **__):
        raise NotImplementedError

    monkeypatch.setattr(filelock.FileLock, "acquire", unsupported)
    with courtesy_lock(tmp_path / "lock", 1) as is_held:
        assert not is_held
