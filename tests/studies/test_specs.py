import numpy as np
import pytest
from numba.core.compiler_lock import global_compiler_lock

import raybrake
from raybrake.pipeline import estimates
from raybrake.probability.priors import load_priors
from raybrake.studies import presets
from raybrake.studies.study import StudyPlan
from raybrake.studies.sweep import gather_settings


def spec_of(tmp_path, text, encoding="utf-8", **overrides):
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    return StudyPlan(*gather_settings(tmp_path / "s.toml", presets.STUDIES, overrides), None).sweep.spec


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_untidy_spec_means_the_same(tmp_path, encoding):
    clean = spec_of(tmp_path, 'pulsars = [50, 100]\nengine = "quadrature"\nnudot_min = 1e-14\nmu_pl = 3\n')
    untidy = '[Method]\r\nEngine = "Quadrature"\r\n[sample]\r\nNUDOT-MIN = "1D\u221214"\r\npulsars = [50.0, "100"]\r\n'
    assert spec_of(tmp_path, untidy + "mu_pl = 9", encoding, mu_pl=[3]) == clean


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("pulsar_s = 5", "unknown setting 'pulsar_s'. Did you mean 'pulsars'"),
        ("pulsars = 0", "pulsars = 0: input should be greater"),
        ("pulsars = 2.5", "pulsars = 2.5"),
        ("pulsars = true", "pulsars: a number is needed"),
        ("pulsars = []", "empty list"),
        ("pulsars = [5, 5]", "lists a value twice"),
        ("mu_pl = nan", "mu_pl = nan"),
        ("mu_pl = 1,5", "not valid TOML.*line 1"),
        ("seed = [1, 2]", "seed"),
        ("nu_min = 20", "nu_min = 20 must be below nu_max = 10"),
        ("nudot_min = 1e-7", "no pulsar passes the cuts"),
        ('priors = "wid"', "Did you mean 'wide'"),
        ("cells = [1, 2]", "list of tables"),
        ("pulsars = [5, 6]\n[[cells]]\npulsars = 3", "cannot be a list too"),
        ('[[cells]]\nlaw = "my.py:Law"', "cannot set law to a file or to code"),
        ("[[cells]]\npulsar = 3", "unknown setting 'pulsar'"),
        ("[[cells]]\npulsars = 3\n[[cells]]\npulsars = 3", "lists a value twice"),
        ("[ranges]\nspan_years = [5, 9]", "both points and"),
        ("points = 4\n[log_ranges]\nnudot_min = [0, 1e-12]", "above zero"),
        ("toas = 50\ncadence_days = 20", "cannot go with toas"),
        ("span_years = 1\ncadence_days = 200", "fewer than 6 TOAs"),
        ("realizations = 1e9", "past the limits"),
        (f"mu_pl = {list(range(900))}\nsigma_pl = {list(range(900))}", "810,000 cells"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    with pytest.raises(raybrake.InputError, match=message):
        spec_of(tmp_path, text)


def test_priors_file_overrides_its_base(tmp_path):
    (tmp_path / "p.toml").write_text('base = "wide"\nmu_min = -1000\nmu_max = 1000\n')
    assert load_priors(tmp_path / "p.toml") == load_priors("widest")


def test_dry_run_counts_and_stores_nothing(tmp_path):
    found = raybrake.study(out=tmp_path / "s.zarr", dry_run=True, engine="quadrature", pulsars=[5, 10], realizations=70)
    assert (found["cell_count"], found["fits"]) == (2, 140)
    assert found["cpu_seconds"] > 0
    assert found["storage_bytes"] > 140 * 10 * 8
    assert not list(tmp_path.iterdir())


def test_dry_run_ends_even_if_every_probe_takes_the_compilers_lock():
    numbers = []

    def probe(number):
        numbers.append(number)
        assert len(numbers) < 10
        with global_compiler_lock:
            pass

    estimates._cost(probe, 7)
    assert numbers == [7, 7]


def test_dry_run_leaves_out_what_a_cell_pays_once_and_weighs_cells_alike(monkeypatch):
    """On a clock that the probes themselves advance."""
    clock, rng = [0.0], np.random.default_rng(0)
    monkeypatch.setattr(estimates, "cpu_seconds", lambda: clock[0])

    def cell(set_up, usual):
        unpaid = [set_up]

        def probe(number):
            clock[0] += (unpaid.pop() if unpaid else 0) + usual * rng.gamma(2, 0.5)

        return probe

    mean, error = estimates._mean_cost([cell(300, usual) for usual in (1, 2, 30)])
    assert mean == pytest.approx(11, abs=3 * error)
    assert error < 0.1 * mean
