import logging
import os
import signal
import sys

import fsspec
import pytest
import threadpoolctl
from hypothesis import settings

import raybrake
from raybrake.cli.main import main
from tests.helpers import free_port

settings.register_profile("quick", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("quick")
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its idle threads spin, and would slow the tests beside them
threadpoolctl.threadpool_limits(1)  # for a NumPy that a plug-in has imported already
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share a Ray take turns in one process, and the others run beside them."""
    for item in items:
        if item.path.name in ("test_driver.py", "test_hosts.py"):  # their own Rays would make that queue the longer
            item.add_marker(pytest.mark.xdist_group("drivers"))
        elif "ray" in item.fixturenames or item.path.parent.name == "cluster":
            item.add_marker(pytest.mark.xdist_group("ray"))


@pytest.fixture(scope="session")
def s3_port():
    """Set before Ray starts, so that its workers can reach the same server."""
    port = free_port()
    os.environ.update(AWS_ACCESS_KEY_ID="a", AWS_SECRET_ACCESS_KEY="b", AWS_ENDPOINT_URL=f"http://127.0.0.1:{port}")
    return port


@pytest.fixture(scope="session")
def s3(s3_port):
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", s3_port, verbose=False)
    server.start()
    (files := fsspec.filesystem("s3", use_listings_cache=False)).mkdir("bucket")
    yield files
    server.stop()


@pytest.fixture(scope="session")
def ray(s3_port):
    with raybrake.ray_session(2):
        yield


@pytest.fixture(scope="session")
def young():
    return raybrake.simulate(pulsars=30, nudot_min=1e-13, seed=3)


@pytest.fixture(scope="session")
def stores(ray, young, tmp_path_factory):
    """A folder with a small store of each kind."""
    folder = tmp_path_factory.mktemp("stores")
    sweep = {"pulsars": [10, 20], "likelihood": ["paper", "calibrated"], "engine": "quadrature", "nudot_min": 1e-13}
    raybrake.study(sweep, out=folder / "study.zarr", realizations=40, progress=False)
    raybrake.calibrate(out=folder / "calibration.zarr", realizations=100_000, progress=False)
    raybrake.replay(folder / "study.zarr", 0, cell=3, out=folder / "fit.zarr")
    return folder


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Run a command in this process, and return its exit status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: signal.SIG_DFL)
    for name in ("handlers", "propagate"):  # main() replaces these, and they must come back afterwards
        monkeypatch.setattr(logger := logging.getLogger("raybrake"), name, getattr(logger, name))

    def invoke(line):
        monkeypatch.setattr(sys, "argv", ["raybrake", *line.split()])
        try:
            main()
        except SystemExit as stop:
            return stop.code, *capsys.readouterr()
        return 0, *capsys.readouterr()

    return invoke
