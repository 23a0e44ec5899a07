import os
import time

import pytest

import raybrake
from raybrake.cluster import fanout, worker
from raybrake.cluster.fanout import Work, fan_out
from raybrake.cluster.worker import Failure


@pytest.mark.parametrize("actors", [0, 2])
def test_killed_workers_are_retried_and_faults_are_recorded(ray, tmp_path, actors):
    def work(item):
        if item == "dies once" and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), 9)
        if item == "hangs":
            time.sleep(1000)
        return 1 / 0 if item == "raises" else item

    items = [0, "dies once", "raises", "hangs", *range(1, 10)]
    results = dict(fan_out((Work(item, work, item) for item in items), timeout=1, actors=actors))
    assert results.pop("raises") == Failure("ZeroDivisionError: division by zero")
    assert results.pop("hangs") == Failure("no result within the timeout of 1 s", timed_out=True)
    assert results == {item: item for item in ("dies once", *range(10))}


def test_work_that_always_kills_its_worker_fails(ray, monkeypatch):
    monkeypatch.setattr(fanout, "_ATTEMPTS", 2)
    ((_, result),) = fan_out([Work(0, os._exit, 1)], timeout=5)
    assert "died 2 times" in result.reason


def actors_begin_with(monkeypatch, first_step):
    class Actor(worker.Actor):
        def __init__(self):
            first_step()

    monkeypatch.setattr(worker, "Actor", Actor)
    monkeypatch.setattr(fanout, "_ATTEMPTS", 2)


def test_actors_that_die_before_they_start_cost_no_attempt(ray, tmp_path, monkeypatch):
    def die_twice():
        (tmp_path / str(os.getpid())).touch()
        if len(list(tmp_path.iterdir())) <= 2:
            os._exit(1)

    actors_begin_with(monkeypatch, die_twice)
    assert list(fan_out([Work(0, abs, -1)], timeout=5, actors=1)) == [(0, 1)]
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.slow
def test_idle_actors_that_die_with_their_host_cost_no_attempt(ray, tmp_path, monkeypatch):
    def take_the_host_down_once(item):
        if len(list(tmp_path.iterdir())) > 2:
            return item
        while len(list(tmp_path.iterdir())) < 2:
            time.sleep(0.1)
        time.sleep(3)  # for the driver to hear that both are ready
        (other,) = {int(path.name) for path in tmp_path.iterdir()} - {os.getpid()}
        (tmp_path / "down").touch()
        os.kill(other, 9)
        os._exit(1)

    actors_begin_with(monkeypatch, lambda: (tmp_path / str(os.getpid())).touch())
    assert list(fan_out([Work(0, take_the_host_down_once, 1)], timeout=60, actors=2)) == [(0, 1)]
    assert (tmp_path / "down").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("crashes", "cause"), [(True, "died while starting"), (False, "No module named 'absent'")])
def test_actors_that_can_never_start_end_the_run(ray, monkeypatch, crashes, cause):
    actors_begin_with(monkeypatch, lambda: os._exit(1) if crashes else __import__("absent"))
    with pytest.raises(raybrake.RaybrakeError, match=cause):
        list(fan_out([Work(0, abs, 1)], timeout=5, actors=1))


def test_a_setup_that_does_not_arrive_is_asked_for_again_with_more_time(ray, monkeypatch):
    import ray as library

    waits = []

    def get_over_a_slow_link(reference, timeout):
        waits.append(timeout)
        if timeout < 5:
            raise library.exceptions.GetTimeoutError
        return "setup"

    reference = library.put("setup")
    monkeypatch.setattr(library, "get", get_over_a_slow_link)
    monkeypatch.setattr(worker, "_setups", {})
    assert (worker._setup(reference), waits) == ("setup", [2, 3, 4, 5])


def test_work_in_flight_is_bounded(ray):
    drawn = []
    work = (drawn.append(item) or Work(item, abs, item) for item in range(100))
    assert max(len(drawn) - done for done, _ in enumerate(fan_out(work, timeout=5))) <= 6


def test_version_mismatch_is_named(ray, monkeypatch):
    other = fanout.versions() | {"numpy": "1.0"}
    monkeypatch.setattr(fanout, "versions", lambda: other)
    with pytest.raises(raybrake.RaybrakeError, match=r"A worker has numpy .*, not 1\.0"):
        list(fan_out([Work(0, abs, 1)], timeout=5))


@pytest.mark.slow
def test_failed_fits_are_stored_counted_retried_and_replayed(ray, tmp_path):
    settings = {"out": tmp_path / "s", "pulsars": 10, "realizations": 2, "seed": 7, "progress": False}
    found = raybrake.study(timeout=0.001, **settings)
    assert (found["cells"][0]["done"], found["cells"][0]["failed"]) == (0, 2)
    assert found["failures"][1] == {
        "cell": 0,
        "realization": 1,
        "seed": 7,
        "reason": "no result within the timeout of 0.001 s",
    }
    assert raybrake.study(**settings)["cells"][0]["failed"] == 2
    assert raybrake.study(retry_failed=True, **settings)["cells"][0]["done"] == 2
    stored = raybrake.open_store(tmp_path / "s")["mu_pl_quantiles"].values[1]
    assert list(raybrake.replay(tmp_path / "s", 1).summary["mu_pl"].values()) == list(stored)


@pytest.mark.parametrize(("private", "in_flight"), [(True, 6), (False, 38)])
def test_a_cluster_that_can_grow_is_shown_more_demand(ray, monkeypatch, private, in_flight):
    monkeypatch.setattr(fanout, "is_private", lambda: private)
    drawn = []
    results = fan_out((drawn.append(item) or Work(item, abs, item) for item in range(100)), timeout=5)
    next(results)
    assert len(drawn) == in_flight
    assert len(list(results)) == 99
