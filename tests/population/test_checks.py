import numpy as np
import pytest
from scipy import stats

from raybrake.population.checks.old_pulsars import check_old_pulsars, describe_old_pulsars


@pytest.mark.parametrize(
    ("stretch", "judgement"),
    [(1.0, "as often as they claim"), (1.13, "are slightly too wide"), (2.0, "are too wide"), (0.6, "are too narrow")],
)
def test_verdict_on_gaussian_intervals_of_a_known_width(stretch, judgement):
    errors = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    assert judgement in describe_old_pulsars(check_old_pulsars(stats.norm.cdf(errors / stretch)))
