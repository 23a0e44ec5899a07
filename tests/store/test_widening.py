import pytest

import raybrake
from raybrake.commands import study as sweeps
from raybrake.results.study.tally import empty_study
from raybrake.store import widening
from tests.helpers import assert_same_numbers

NARROW = {"engine": "quadrature", "pulsars": 3, "toas": 30, "realizations": 3, "progress": False}
WIDE = NARROW | {"pulsars": [5, 3], "priors": ["real", "standard"]}


@pytest.fixture(scope="module")
def fresh(ray, tmp_path_factory):
    raybrake.study(out=(out := tmp_path_factory.mktemp("widening") / "fresh"), **WIDE)
    return out


def test_the_cells_are_kept_and_not_computed_again(fresh, tmp_path, monkeypatch):
    raybrake.study(out=tmp_path / "s", **NARROW)
    with monkeypatch.context() as patch:
        patch.setattr(sweeps, "run_study", lambda plan, writer, *_: empty_study(writer.url))
        raybrake.study(out=tmp_path / "s", **WIDE)
    assert [cell["done"] for cell in raybrake.status(tmp_path / "s")["cells"]] == [0, 0, 0, 3]
    raybrake.study(out=tmp_path / "s", **WIDE)
    assert_same_numbers(tmp_path / "s", fresh)


@pytest.mark.parametrize("step", ["_copy_cells", "mv", "rm_file"])
def test_a_crash_loses_nothing(fresh, tmp_path, monkeypatch, step):
    def crash(*_, **__):
        raise KeyboardInterrupt

    raybrake.study(out=tmp_path / "s", **NARROW)
    files = type(widening.fsspec.filesystem("file"))
    real = getattr(files, step, None)
    with monkeypatch.context() as patch:
        if real is None:
            patch.setattr(widening, step, crash)
        else:
            patch.setattr(
                files, step, lambda own, path, *a, **k: (crash if ".wider" in path else real)(own, path, *a, **k)
            )
        with pytest.raises(KeyboardInterrupt):
            raybrake.study(out=tmp_path / "s", **WIDE)
    raybrake.study(out=tmp_path / "s", **WIDE)
    assert_same_numbers(tmp_path / "s", fresh)
    assert [path.name for path in tmp_path.iterdir()] == ["s"]


@pytest.mark.slow
def test_on_s3_and_for_a_calibration(fresh, s3):
    for chi2 in ([1e-38], [1e-39, 1e-38]):
        wide = raybrake.calibrate(out="s3://bucket/wide", chi2=chi2, realizations=200, progress=False)
    new = raybrake.calibrate(out=fresh.with_name("calibration"), chi2=chi2, realizations=200, progress=False)
    assert wide["cells"] == new["cells"]
    assert not s3.glob("bucket/wide.*")


def test_a_users_files_and_other_stores_survive(fresh, tmp_path):
    for name in ("s.wider", "s"):
        raybrake.study(out=tmp_path / name, **NARROW)
    notes = [tmp_path / "s" / name for name in ("notes.txt", "status/notes.partial")]
    for file in notes:
        file.write_text("mine")
    raybrake.study(out=tmp_path / "s", **WIDE)
    assert [file.read_text() for file in notes] == ["mine"] * 2
    assert raybrake.status(tmp_path / "s.wider")["cells"][0]["done"] == 3
