"""The rates of error of a cell's outcome, on ranks whose distribution is known."""

import numpy as np
import pytest
from scipy import special

from raybrake.results.study.outcome import Evidence, fits_for_an_error, judge
from raybrake.results.study.tally import RANK_BINS

QUANTITIES = 5


def ranks(rng, count, understated=1.0):
    return special.ndtr(understated * rng.standard_normal(count))


def outcome(draws, count, from_the_prior=True, contraction=0.8):
    *truths, data = (RANK_BINS.fill(each[:count]) for each in draws)
    return judge(Evidence(dict(enumerate(truths)), data, contraction, from_the_prior))


def draws_with(rng, count, understated=1.0):
    """Only the first quantity's errors are understated."""
    return [ranks(rng, count, understated), *(ranks(rng, count) for _ in range(QUANTITIES))]


def stopped_at(draws, error):
    count = fits_for_an_error({}, error)
    while (
        needed := fits_for_an_error({k: RANK_BINS.fill(x[:count]) for k, x in enumerate(draws[:-1])}, error)
    ) > count:
        count = needed
    return count


@pytest.mark.slow
@pytest.mark.parametrize("until_error", [None, 0.03])
def test_a_sound_method_seldom_fails(until_error):
    rng, found = np.random.default_rng(0), []
    for _ in range(300):
        draws = draws_with(rng, 300)
        found.append(outcome(draws, stopped_at(draws, until_error) if until_error else 300).outcome)
    assert found.count("fail") <= 12  # 2% is promised, and this is 2.5 sigma above it
    assert found.count("pass") > (100 if until_error else 270)


@pytest.mark.parametrize("count", [50, 400])
def test_82_per_cent_seldom_passes(count):
    rng, understated = np.random.default_rng(1), special.ndtri(0.95) / special.ndtri(0.91)
    found = [outcome(draws_with(rng, count, understated), count, False).outcome for _ in range(200)]
    assert found.count("pass") <= 16  # 5% is promised, and this is two sigma above it


def test_an_undecided_cell_is_mostly_decided_by_the_fits_that_it_asks_for():
    rng, decided = np.random.default_rng(2), []
    for _ in range(60):
        draws = draws_with(rng, 3000)
        first = outcome(draws, 40, False)
        if first.outcome == "undecided":
            decided.append(outcome(draws, min(40 + first.more_fits, 3000), False).outcome != "undecided")
    assert len(decided) > 50 and np.mean(decided) > 0.5


def test_posteriors_that_are_the_prior_never_pass():
    draws = draws_with(np.random.default_rng(3), 1000)
    assert outcome(draws, 1000, contraction=0.02)[::4] == ("undecided", None)
    draws[-1] = draws[-1] ** 4  # as if the data did say something
    assert [outcome(draws, 1000, each, 0.02).ignores_data for each in (True, False)] == [True, True]
