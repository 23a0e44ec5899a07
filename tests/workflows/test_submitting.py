from pathlib import Path

from raybrake.workflows.submitting import _Parcel, _rewrite


def test_files_are_packed_and_names_are_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("paper", "wide", "job"):
        Path(folder).mkdir()
    for file in ("t.csv", "t.residuals.csv"):
        Path(file).write_text("x")
    Path("p.toml").write_text("mu_min = 0")
    words, outputs = _rewrite(["study", "paper", "--priors=wide,p.toml", "--out", "s3://b/s"], _Parcel(Path("job")))
    assert (words, outputs) == (["study", "paper", "--priors", "wide,input1/p.toml", "--out", "s3://b/s"], ["s3://b/s"])
    assert _rewrite(["fit", "--json", "t.csv"], _Parcel(Path("wide")))[0] == ["fit", "--json", "input1/t.csv"]
    assert Path("wide/input1/t.residuals.csv").exists()
