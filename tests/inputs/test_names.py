import math

import pytest

from raybrake.inputs.names import group_by_pulsar, is_b_name_of, plain_name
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


@needs_data
def test_the_names_of_the_atnf_glitch_table():
    rows = (line.split() for line in (DATA / "crab" / "glitch.db").read_text().splitlines())
    pairs = sorted({(words[0], words[1]) for words in rows if words and words[0][0] == "B" and words[1][0] == "J"})
    assert (
        sum(is_b_name_of(*pair) for pair in pairs) >= 0.95 * len(pairs) > 50
    )  # a few were named far from where they are
    assert sum(is_b_name_of(b, j) for b, _ in pairs for _, j in pairs) < 1.15 * len(pairs)  # neighbours share a patch
