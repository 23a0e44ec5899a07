import errno
import shutil
from pathlib import Path

import numpy as np
import pytest

import raybrake
from raybrake.files import writing
from tests.helpers import assert_same_numbers

DAMAGES = {
    "cut short": lambda file: file.write_bytes(file.read_bytes()[: file.stat().st_size * 2 // 3]),
    "emptied": lambda file: file.write_bytes(b""),
    "missing": Path.unlink,
}


def damaged_copies(source, copy, count):
    """Copies of a folder, each with one file damaged: every file at its top, and others at random."""
    rng = np.random.default_rng(0)
    files = sorted(path.relative_to(source) for path in source.rglob("*") if path.is_file())
    chosen = [name for name in files if len(name.parts) == 1] + [files[k] for k in rng.integers(len(files), size=count)]
    for name in chosen:
        shutil.rmtree(copy, ignore_errors=True)
        shutil.copytree(source, copy)
        DAMAGES[rng.choice(list(DAMAGES))](copy / name)
        yield name


@pytest.mark.parametrize("kind", ["fit", "study", "calibration"])
def test_a_damaged_store_gives_its_numbers_or_names_the_file(stores, tmp_path, kind):
    whole, copy, refused = raybrake.open_store(stores / f"{kind}.zarr").load(), tmp_path / "copy.zarr", 0
    for name in damaged_copies(stores / f"{kind}.zarr", copy, 12):
        try:
            found = raybrake.open_store(copy).load()
        except raybrake.InputError as error:
            assert str(name) in str(error)
            refused += 1
        else:
            assert found.equals(whole) or (name.parts[0] == "status" and (found["status"] == -1).any()), name
    assert refused > 3


@pytest.mark.parametrize("damage", [*DAMAGES.values(), lambda file: file.write_bytes(bytes(8) + file.read_bytes()[8:])])
@pytest.mark.slow
def test_a_study_computes_damaged_results_again(ray, tmp_path, damage):
    spec = {"pulsars": 5, "engine": "quadrature", "realizations": 4}
    raybrake.study(spec, out=tmp_path / "whole.zarr", progress=False)
    shutil.copytree(tmp_path / "whole.zarr", tmp_path / "copy.zarr")
    for name in ("mu_pl_rank/c/0", "chi_true/zarr.json"):
        damage(tmp_path / "copy.zarr" / name)
    raybrake.study(spec, out=tmp_path / "copy.zarr", progress=False)
    assert_same_numbers(tmp_path / "whole.zarr", tmp_path / "copy.zarr")


@pytest.mark.slow
@pytest.mark.long
def test_a_damaged_analysis_is_made_again(tmp_path):
    raybrake.simulate(pulsars=3, toas=40, nudot_min=1e-13, out=tmp_path / "t.csv")

    def analyse():
        raybrake.analyse(tmp_path / "t.csv", out=tmp_path / "r", engine="quadrature", progress=False)
        return (tmp_path / "r/noise.csv").read_text(), raybrake.open_store(tmp_path / "r/fit.zarr")["noise"].load()

    table, noise = analyse()
    shutil.copytree(tmp_path / "r", tmp_path / "whole")
    for name in damaged_copies(tmp_path / "whole", tmp_path / "r", 4):
        try:
            found = analyse()
        except raybrake.InputError as error:
            assert name.name in str(error)
        else:
            assert found[0] == table and found[1].equals(noise), name


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("name", ["t.csv", "t.residuals.csv", "t.model.npz"])
def test_a_damaged_table_is_named(tmp_path, name, damage):
    raybrake.simulate(pulsars=3, toas=30, glitch_rate=1, glitches_listed=1, out=tmp_path / "t.csv")
    DAMAGES[damage](tmp_path / name)
    with pytest.raises(raybrake.InputError, match=name[1:]):
        raybrake.read_measurements(tmp_path / "t.csv", residuals=True)


def test_a_full_disk_leaves_the_whole_old_set(run, monkeypatch):
    assert run("simulate --pulsars 3 --out t.csv")[0] == 0
    before, write = {file: file.read_bytes() for file in Path().iterdir()}, Path.write_bytes

    def until_the_table(path, data):
        if path.name.startswith(".t.csv"):
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, data)

    monkeypatch.setattr(Path, "write_bytes", until_the_table)
    status, _, error = run("simulate --pulsars 3 --seed 1 --out t.csv")
    assert status == 1
    assert "Error: t.csv: the disk is full" in error
    assert {file: file.read_bytes() for file in Path().iterdir()} == before


@pytest.mark.parametrize("steps", range(6))
def test_a_kill_never_leaves_a_mixture(tmp_path, monkeypatch, steps):
    files = [tmp_path / name for name in "abc"]
    for file in files:
        file.write_text("old")
    left = iter(range(steps))

    def mortal(method):
        return lambda *arguments, **options: (next(left), method(*arguments, **options))

    with pytest.raises(RuntimeError), writing.replacing_together(files) as draft:  # from the StopIteration
        for file in files:
            draft.with_name(file.name).write_text("new")
        for name in ("unlink", "replace"):
            monkeypatch.setattr(Path, name, mortal(getattr(Path, name)))
    found = [file.read_text() for file in files if file.exists()]
    assert len(set(found)) <= 1
    assert len(found) == 3 or not files[0].exists()


@pytest.mark.parametrize(
    "line",
    [
        "measure timing --out timing/{tim}",
        "noise t.csv --out t.csv",
        "noise t.csv --out t.residuals.csv",
        "noise t.csv --out r/index.html --report r",
        "noise t.csv --out r --report r",
        "noise t.csv --report t.csv",
        "simulate --catalogue t.csv --out t.csv",
    ],
)
def test_paths_that_cannot_work_together_are_refused(run, line):
    run("simulate --pulsars 2 --out t.csv --toas timing")
    before = {file: file.read_bytes() for file in Path().rglob("*.*")}
    assert run(line.format(tim=next(Path("timing").glob("*.tim")).name))[0] == 2
    assert {file: file.read_bytes() for file in Path().rglob("*.*")} == before


@pytest.mark.parametrize("kind", ["fit", "study", "calibration"])
def test_changed_bytes_give_the_right_numbers_or_name_the_file(stores, tmp_path, kind):
    rng, copy = np.random.default_rng(1), Path(shutil.copytree(stores / f"{kind}.zarr", tmp_path / "copy.zarr"))
    whole, refused = raybrake.open_store(copy).load(), 0
    files = sorted(path for path in copy.rglob("*") if path.is_file())
    for file in [copy / "zarr.json"] * 20 + list(rng.choice(files, 20)):
        data = bytearray(original := file.read_bytes())
        # In JSON, one digit for another is the change that parsing cannot notice.
        is_digit = np.array([48 <= byte <= 57 for byte in data]) if file.suffix == ".json" else np.ones(len(data))
        place = rng.choice(np.flatnonzero(is_digit))
        if rng.random() < 0.25:
            data[place : place + 16] = bytes(len(data[place : place + 16]))
        else:
            data[place] ^= 1
        file.write_bytes(data)
        try:
            found = raybrake.open_store(copy).load()
        except raybrake.InputError as error:
            assert "zarr.json" in str(error) or str(file) in str(error)
            refused += 1
        else:
            assert found.identical(whole), file
        file.write_bytes(original)
    assert refused > 20


def test_only_our_own_files_are_replaced_or_removed(run):
    for name in ("n.glitches.csv", "s.model.npz"):
        Path(name).write_text("name,mjd\nmine,50000\n")
    assert [run("simulate --pulsars 2 --toas psr --out s.csv")[0] for _ in range(2)] == [0, 0]
    status, _, error = run("noise s.csv --out n.csv")
    assert (status, "n.glitches.csv: was not written by raybrake" in error) == (2, True)
    assert run("noise s.csv --out other.csv")[0] == run("noise s.csv --out other.csv")[0] == 0
    next(Path("psr").glob("*.par")).write_text("PSRJ mine\n")
    assert "was not written by raybrake" in run("simulate --pulsars 2 --toas psr --out s.csv")[2]
    assert {Path(name).read_text() for name in ("n.glitches.csv", "s.model.npz")} == {"name,mjd\nmine,50000\n"}


def test_a_replaced_file_keeps_its_mode_and_its_link(run):
    Path("real.csv").touch(mode=0o600)
    Path("t.csv").symlink_to("real.csv")
    assert run("simulate --pulsars 2 --out t.csv")[0] == 0
    assert (Path("t.csv").is_symlink(), Path("real.csv").stat().st_mode & 0o777) == (True, 0o600)
    assert len(raybrake.read_measurements("t.csv", residuals=True)) == 2
