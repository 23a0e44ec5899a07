"""Which gaps belong to one glitch."""

import numpy as np

from raybrake.pulsar_noise.state_space.evidence import _reach


def test_a_glitch_whose_gap_is_in_doubt_does_not_swallow_the_next_one():
    draws = np.arange(100)
    here, next_gap, in_every_draw = draws < 40, (draws >= 40) & (draws < 60), draws >= 0
    has = np.array([next_gap, draws < 0, draws < 0, in_every_draw])
    assert _reach(has, here, np.full(4, 0.01)) == 1
