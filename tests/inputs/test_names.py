import math
import re

import numpy as np
import pytest

from raybrake import Measurements
from raybrake.inputs.glitch_list import read_glitch_list
from raybrake.inputs.glitch_list import with_glitches as with_listed
from raybrake.inputs.names import group_by_pulsar, plain_name
from tests.helpers import DATA, needs_data


@pytest.mark.parametrize(
    ("written", "plain"), [("PSR b0833−45", "B0833-45"), ("0531+21", "B0531+21"), ("psr_0835-4510", "J0835-4510")]
)
def test_spellings(written, plain):
    assert plain_name(written) == plain


def test_a_b_and_a_j_name_are_one_pulsar_unless_their_spins_differ():
    names = [["B0833-45"], ["J0534+2200"], ["J0835-4510"], ["B0531+21"]]
    assert group_by_pulsar(names, [11.2, 30.0, 11.19, math.nan]) == [[0, 2], [1, 3]]
    assert group_by_pulsar(names, [11.2, 30.0, 3.0, 30.0]) == [[0], [1, 3], [2]]


def test_a_name_that_fits_two_takes_neither(caplog):
    assert group_by_pulsar([["B0833-45"], ["J0835-4510"], ["J0835-4540"]], [math.nan] * 3) == [[0], [1], [2]]
    assert "another name fits too" in caplog.text


def test_a_rough_position_needs_the_spin_to_agree():
    names = [["B1804-12"], ["J1806-1154"]]
    assert group_by_pulsar(names, [1.91, 1.91]) == [[0, 1]]
    assert group_by_pulsar(names, [1.91, math.nan]) == [[0], [1]]


@needs_data
@pytest.mark.parametrize("keys", [("PSRB", "PSRJ"), ("PSRJ",)])
def test_every_catalogued_pulsar_gets_its_own_glitches_and_no_other(keys):
    """Each is given alone, by its B name if it has one, or by its J name."""
    path, with_glitches = DATA / "crab" / "glitch.db", 0
    listed = read_glitch_list(path)
    for entry in (DATA / "psrcat.db").read_text().split("@-")[:-1]:
        own = dict(re.findall(r"^(PSR[BJ]) +(\S+)", entry, re.MULTILINE))
        name = next(own[key] for key in keys if key in own)
        near = [each for each in listed if abs(int(each.names[-1][1:3]) - int(name[1:3])) in (0, 1, 23)]
        table = Measurements({"name": np.array([name]), "nu_hz": np.ones(1), "nudot_hz_s": np.ones(1)})
        (count,) = with_listed(table, path, near)["catalogued_glitches"]
        assert count == len({each.mjd for each in near if {*each.names} & {*own.values()}}), name
        with_glitches += count > 0
    assert with_glitches > 180
