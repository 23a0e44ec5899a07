"""A twin's new data have the index that was asked for, and the glitches of the real pulsar."""

import numpy as np
import pytest

import raybrake
from analysis.generators import decades
from raybrake.probability.priors import PRESETS
from raybrake.pulsar_noise.indices import BETWEEN
from raybrake.pulsar_noise.state_space.observed import observed
from raybrake.pulsar_noise.state_space.twin import Campaign, Twin
from raybrake.studies.resimulation import Wanted, new_data


def test_the_index_the_glitches_and_the_mean_spin_down_come_back():
    rng = np.random.default_rng(0)
    real = decades.pulsar(rng, kyr=10, index=3, log10_amplitude=-12, recovery=20, wait_years=3, toas=60, years=8)
    twin = Twin.of(observed(decades.table([real]))[0], PRESETS["real"])
    futures = (twin.next_glitches(16, twin.repaid, rng) for _ in range(20))
    coming = next(glitches for glitches in futures if glitches)  # two glitches so far allow a long wait
    made = new_data(twin.continued(Campaign(16), coming), 0, Wanted(30.0, BETWEEN, None), rng)
    steps = [glitch.nudot_step for glitch in made.model.glitches]
    assert steps[: len(real.glitches)] == pytest.approx([glitch.nudot_step for glitch in real.glitches], rel=0.02)
    assert len(steps) > len(real.glitches)
    table = raybrake.Measurements.from_fits(["P"], [made[:2]])
    found = raybrake.noise(raybrake.Measurements(table.columns, table.residuals, [made.model]), progress=False).columns
    assert found["n_median"] == pytest.approx(30, abs=0.1)
    assert found["mean_nudot_hz_s"] == pytest.approx(twin.posterior.nudot, rel=1e-4)
