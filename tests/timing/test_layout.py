import pytest

from raybrake import InputError
from raybrake.timing.layout import find_tim


@pytest.mark.parametrize(
    "files",
    [
        "a.par a.tim b.tim",
        "J0001+01.gls.par J0001+01.tim J0001+01_old.tim",
        "par/J0001+01.par tim/J0001+01_all.tim tim/J0002-02.tim",
        "model.par toas.tim",
    ],
)
def test_the_second_file_is_the_firsts_tim(tmp_path, files):
    paths = [tmp_path / name for name in files.split()]
    for path in paths:
        path.parent.mkdir(exist_ok=True)
        path.touch()
    assert find_tim(paths[0]) == paths[1]


def test_doubt_is_refused(tmp_path):
    for name in ("J0001+01.par", "J0001+01_a.tim", "J0001+01_b.tim"):
        (tmp_path / name).touch()
    with pytest.raises(InputError, match=r"_a\.tim or .*--tim"):
        find_tim(tmp_path / "J0001+01.par")
