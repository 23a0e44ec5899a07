import pytest

import raybrake
from raybrake.cluster.fetching import receive, send


def test_results_arrive_and_no_local_store_is_lost_or_mixed(tmp_path, capsys):
    for place, name in (("head", "new"), ("home", "old")):
        (store := tmp_path / place / "out" / "fit.zarr").mkdir(parents=True)
        (store / "zarr.json").write_text(name)
        (store / name).write_text(name)
    (tmp_path / "home" / "out" / "notes.txt").write_text("mine")
    send(tmp_path / "head" / "out")
    text, home = "a line of Ray's\n" + capsys.readouterr().out, tmp_path / "home" / "out"
    for _ in range(2):
        receive(text, "out", home.parent)
    found = {str(path.relative_to(home)) for path in home.rglob("*") if path.is_file() and path.name != "zarr.json"}
    assert found == {"notes.txt", "fit.zarr/new", "fit-before-1.zarr/old"}
    with pytest.raises(raybrake.RaybrakeError, match="Could not fetch"):
        receive(text[:-41], "out", home.parent)
    send(tmp_path / "gone")
    with pytest.raises(raybrake.RaybrakeError, match="it is not there"):
        receive(capsys.readouterr().out, "gone", home.parent)
