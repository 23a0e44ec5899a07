"""Counting the pulses of TOAs whose true numbers a separate generator knows."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import raybrake
from analysis.counting import measured, wrong_and_certain
from analysis.generators import bare_toas
from raybrake.timing import pulse_numbers
from raybrake.timing.counting import beam, lattice
from raybrake.timing.counting.aliases import alias_frequency
from raybrake.timing.counting.model import RED_LEVELS, Model, Train, red_noise, transition
from tests.helpers import DATA, needs_data


def made(seed=0, **settings):
    return bare_toas.pulsar(np.random.default_rng(seed), **{"visits": 70, "cadence_days": 10, "glitches": 1} | settings)


def test_the_noise_of_two_gaps_is_that_of_their_sum():
    forward = transition(7.0, 4)
    np.testing.assert_allclose(forward @ red_noise(3.0) @ forward.T + red_noise(7.0), red_noise(10.0))


def test_the_chance_of_each_count_is_that_of_a_dense_gaussian_process(monkeypatch):
    """At one level of noise and with no events, against a sum over all the counts of three gaps."""
    days, phase, level = np.array([0.0, 20, 50, 95]), np.array([0.1, 0.3, -0.2, 0.25]), 7
    model = Model(Train(days, phase, np.full(4, 0.01), np.empty((4, 0)), np.ones(4), 1e5, -1e-3))
    model.events = model.events._make(field[:1] for field in model.events)
    monkeypatch.setattr(beam, "STAYS_OPEN", np.full(3, 1e-300))
    white, spin = model.white_variances(0)[0], np.diag([0, 0.01**2, 1e-4**2, 0.0])
    mean, one = np.array([[phase[0], 0, 0, 0]]), np.ones(1, int)
    histories, layers = (
        beam.Beam(mean, (spin + np.diag([white, 0, 0, 0]))[None], level * one, 0 * one, 0 * one, 0.0 * one),
        [],
    )
    for toa in (1, 2, 3):
        histories, layer = beam.step(model, histories, toa)
        layers.append(layer)

    def of_phases(early, late):
        at_the_earlier = transition(early, 4) @ spin @ transition(early, 4).T + RED_LEVELS[level] * red_noise(early)
        return (transition(late - early, 4) @ at_the_earlier)[0, 0]

    covariance = np.array([[of_phases(*sorted((a, b))) for a in days[1:]] for b in days[1:]]) + white * (1 + np.eye(3))
    counts = np.array(list(itertools.product(range(-6, 7), repeat=3)))
    weights = stats.multivariate_normal(cov=covariance).pdf(phase[1:] - phase[0] + counts.cumsum(axis=1))
    for gap, (layer, chances) in enumerate(zip(layers, lattice.probabilities(layers), strict=True)):
        found = [chances[layer.branches.turns == turns].sum() for turns in (-1, 0, 1)]
        right = [weights[counts[:, gap] == turns].sum() / weights.sum() for turns in (-1, 0, 1)]
        assert found == pytest.approx(right, abs=1e-3)
    assert 0.05 < max(right) < 0.95


@pytest.mark.parametrize(("seed", "size"), [(0, 1e-8), (1, 1e-6), (2, 2e-5), (3, -3e-7)])
def test_it_counts_through_a_glitch_outliers_and_a_jump(tmp_path, seed, size):
    pulsar = made(seed, glitch_size=size, jump_turns=0.3, outlier_share=0.04)
    found = measured(pulsar.write(tmp_path))
    is_wrong, is_certain = wrong_and_certain(pulsar, found)
    assert not (is_wrong & is_certain).any()
    assert is_certain.mean() > 0.8
    assert [jump.label for jump in found.source.jumps] == ["JUMP -f B"]


def test_backends_that_agree_get_no_jump(tmp_path):
    assert measured(made(jump_turns=0).write(tmp_path)).source.jumps == []


def test_right_pulse_numbers_stand_however_wild_the_pulsar(tmp_path):
    pulsar = made(red_turns=30, cadence_days=60, glitch_size=3e-5, outlier_share=0, jump_turns=0)
    found = measured(pulsar.write(tmp_path, pulses=pulsar.pulses))
    assert (found.recounted_gaps, found.model.doubtful_gaps.size, found.source.toa_lines) == (0, 0, [])


def test_without_them_that_pulsar_is_refused(tmp_path):
    with pytest.raises(raybrake.InputError, match=r"the pulses cannot be counted in \d+ of the 69 gaps"):
        raybrake.measure(made(red_turns=30, cadence_days=60).write(tmp_path), progress=False)


def test_a_gap_that_is_too_long_leaves_its_phase_free_and_loses_no_toa(tmp_path):
    pulsar = made(visits=200, red_turns=1, glitches=0, outlier_share=0, jump_turns=0)
    par = pulsar.write(tmp_path)
    lines = par.with_suffix(".tim").read_text().splitlines(keepends=True)
    par.with_suffix(".tim").write_text("".join(lines[:61] + lines[141:]))
    found = measured(par)
    assert 60 in found.model.doubtful_gaps
    assert (found.row.n_toa, found.flags) == (120, "over_half_turn")
    assert found.model.doubtful_gaps.size < 10


@needs_data
def test_a_par_file_that_holds_throughout_is_not_counted_again(monkeypatch):
    monkeypatch.setattr(pulse_numbers, "count", None)
    table = raybrake.measure(DATA / "odd-timing-files" / "clean", clock_dir=DATA / "utmost" / "clock", progress=False)
    assert list(table.table["n_toa"]) == [131]


@needs_data
def test_pulse_numbers_that_are_left_from_an_earlier_ephemeris_do_not_count():
    found = raybrake.measure(DATA / "utmost/pulsars/J1133-6250.par", clock_dir=DATA / "utmost/clock", progress=False)
    right = pd.read_csv(DATA / "utmost" / "measurements.csv").set_index("name").loc["J1133-6250"]
    assert found.table["s_meas_s"][0] == pytest.approx(right["s_meas_s"], rel=0.02)
    assert any("its pulse numbers slip" in warning for warning in found.warnings)


def test_the_alias_frequency_is_that_of_the_schedule():
    rng = np.random.default_rng(0)
    sidereal = bare_toas.SIDEREAL_DAY * rng.integers(1, 20, 100).cumsum() + rng.normal(0, 0.002, 100)
    assert alias_frequency(sidereal) == pytest.approx(1 / bare_toas.SIDEREAL_DAY, rel=1e-4)
    assert alias_frequency(30.0 * np.arange(50)) == pytest.approx(1 / 30)
    assert alias_frequency(rng.uniform(1, 20, 100).cumsum()) == np.inf


@pytest.mark.parametrize(("minutes", "is_aliased"), [(0, True), (15, False)])
def test_a_glitch_seen_at_transit_is_aliased_unless_the_hour_varies(tmp_path, minutes, is_aliased):
    pulsar = made(4, transit_minutes=minutes, glitch_size=2e-6, red_turns=0.003, jump_turns=0, outlier_share=0)
    found = measured(pulsar.write(tmp_path))
    is_wrong, is_certain = wrong_and_certain(pulsar, found)
    assert (bool(found.aliases), (is_wrong & is_certain).any()) == (is_aliased, False)
    assert [alias.step for alias in found.aliases] == pytest.approx([1.1606e-5] * len(found.aliases), rel=1e-3)
