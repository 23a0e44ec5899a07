import json
import os
import time

import pytest

import raybrake
from raybrake.store.claim import Claim


def take(url):
    with Claim(url) as claim:
        claim.check()


def test_claims(tmp_path):
    url, file = str(tmp_path / "s"), tmp_path / "s.claim"
    with Claim(url) as claim:
        with pytest.raises(raybrake.InputError, match="in use by process"):
            take(url)
        owner = json.loads(file.read_text())
        file.write_text(json.dumps(owner | {"host": "elsewhere"}))
        with pytest.raises(raybrake.RaybrakeError, match="taken over"):
            claim.check()
    with pytest.raises(raybrake.InputError, match="on elsewhere"):
        take(url)
    os.utime(file, (time.time() - 100,) * 2)
    take(url)
    file.write_text(json.dumps(owner | {"started": 0}))  # the process id now belongs to another process
    take(url)
    assert not file.exists()


def test_of_two_drivers_that_both_find_no_claim_only_one_wins(tmp_path, monkeypatch):
    first, second = Claim(str(tmp_path / "s")), Claim(str(tmp_path / "s"))
    monkeypatch.setattr(os.path, "exists", lambda _: False)
    monkeypatch.setattr(type(first.files), "exists", lambda *_: False)
    assert (first._create(), second._create()) == (True, False)
