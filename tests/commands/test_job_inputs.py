import os
import zipfile
from pathlib import Path

import pytest

import raybrake
from raybrake.pipeline import job_inputs as parcels
from raybrake.pipeline.job_inputs import Parcel, rewrite
from raybrake.timing.layout import find_tim
from raybrake.timing.timfile import read_tim


@pytest.fixture
def send(tmp_path, monkeypatch):
    """Pack a command, and unpack its files into the folder `job`."""
    monkeypatch.chdir(tmp_path)

    def pack(*command):
        words, _ = rewrite(command, parcel := Parcel())
        parcel.write(Path("job.zip"))
        zipfile.ZipFile("job.zip").extractall("job")
        return words

    return pack


def test_files_are_packed_and_names_are_not(send):
    for folder in ("paper", "wide"):
        Path(folder).mkdir()
    for file in ("t.csv", "t.residuals.csv", "t.model.npz"):
        Path(file).write_text("x")
    Path("p.toml").write_text("mu_min = 0")
    assert send("study", "paper", "--priors=wide,p.toml") == ["study", "paper", "--priors", "wide,input1/p.toml"]
    assert send("fit", "--json", "t.csv") == ["fit", "--json", "input1/t.csv"]
    assert {"t.residuals.csv", "t.model.npz"} < {path.name for path in Path("job/input1").iterdir()}


def test_each_timing_file_goes_once_with_what_it_includes(send):
    raybrake.simulate(pulsars=4, toas=20, toas_dir="psr")
    pars = sorted(Path("psr").glob("*.par"))
    Path("elsewhere").mkdir()
    pars[0].with_suffix(".tim").rename("elsewhere/real.tim")
    pars[0].with_suffix(".tim").write_text("FORMAT 1\nINCLUDE ../elsewhere/real.tim\n")
    words = send("measure", "--allow-clock-gaps", *map(str, pars[:3]))
    assert len(zipfile.ZipFile("job.zip").namelist()) == 7
    assert [len(read_tim(find_tim(Path("job", word))).arrivals) for word in words[2:]] == [20] * 3


def test_a_doubtful_tim_file_stays_doubtful(send):
    for name in ("J0001+01.par", "J0001+01_a.par", "J0001+01_a.tim", "J0001+01_b.tim"):
        Path(name).write_text("x")
    with pytest.raises(raybrake.InputError, match="It could be"):
        find_tim(Path("job", send("measure", "J0001+01.par", "J0001+01_a.par")[1]))


def test_past_the_limit(send, monkeypatch):
    monkeypatch.setattr(parcels, "MAX_UPLOAD_BYTES", 2**20)
    Path("t.csv").write_bytes(os.urandom(2**21))
    with pytest.raises(raybrake.InputError, match=r"t\.csv.*limit of 100 MiB"):
        send("fit", "t.csv")
