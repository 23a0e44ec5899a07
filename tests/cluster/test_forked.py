import os
import sys

import pytest

from raybrake.cluster.forked import each_forked
from raybrake.cluster.worker import Failure

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
PARENT = os.getpid()


def inverse_and_process(value):
    return 1 / value, os.getpid()


def fatal_in_a_fork(value):
    if value == 2 and os.getpid() != PARENT:
        os._exit(1)
    return -value


def test_forks_do_the_work_and_an_error_spoils_one_piece():
    results = dict(each_forked(inverse_and_process, {0: 0, 1: 2, 2: 4}, cores=2))
    assert isinstance(results.pop(0), Failure)
    assert {key: inverse for key, (inverse, _) in results.items()} == {1: 0.5, 2: 0.25}
    assert PARENT not in {process for _, process in results.values()}


def test_a_dead_fork_leaves_its_work_to_the_parent():
    pairs = sorted(each_forked(fatal_in_a_fork, {key: key for key in range(5)}, cores=2))
    assert pairs == [(key, -key) for key in range(5)]
