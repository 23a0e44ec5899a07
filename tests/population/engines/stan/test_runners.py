import pytest

import raybrake
from raybrake.population.engines.stan import runners
from raybrake.population.engines.stan.runners import choose_runner
from raybrake.studies.study import StudyPlan


def test_missing_cmdstan_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    assert choose_runner("auto")[0] == "stanli"
    with pytest.raises(raybrake.InputError, match="CmdStan is not installed"):
        choose_runner("cmdstan")


@pytest.mark.parametrize(("version", "cause"), [("2.20.0", "2.20 is too old"), ("2.40.0", "2.40 cannot compile")])
def test_a_cmdstan_that_cannot_work_is_passed_over_with_the_reason(monkeypatch, tmp_path, caplog, version, cause):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "stanc").touch()
    (tmp_path / "makefile").write_text(f"CMDSTAN_VERSION := {version}\n")
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    monkeypatch.setenv("RAYBRAKE_CACHE", str(tmp_path / "cache"))
    runners._compiled.cache_clear()  # it may hold the work of a real CmdStan
    assert choose_runner("auto")[0] == "stanli"
    assert cause in caplog.text


def test_a_study_does_not_count_on_the_drivers_cmdstan(monkeypatch):
    monkeypatch.setattr(runners, "_cmdstan_problem", lambda must_compile: None)
    monkeypatch.setattr("cmdstanpy.cmdstan_version", lambda: (2, 40))
    assert choose_runner("auto")[0] == "cmdstan"
    assert StudyPlan({}, "spec", None).inputs["runner"] == ["stanli"]
    assert StudyPlan({}, "spec", None, {"inputs": {"runner": ["cmdstan"]}}).inputs["runner"] == [
        "cmdstan"
    ]  # a store keeps to its own
