"""The README's example beside an earlier release, each as its own processes."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from measuring import duration, once, row

ROOT = Path(__file__).parents[2]
RELEASE = "a673043"
SIMULATE = ("simulate", "--pulsars", "12", "--nudot-min", "1e-12", "--out", "truth.csv", "--toas", "timing")
ANALYSE = ("analyse", "timing", "--out", "report")


class Copy:
    """The source of one commit, or of this checkout, with no compiled kernels."""

    def __init__(self, folder: Path, commit: str | None) -> None:
        self.source, self.work = folder / "source", folder / "work"
        self.source.mkdir(parents=True)
        self.work.mkdir()
        if commit:
            archive = subprocess.check_output(["git", "archive", commit, "raybrake", "stan"], cwd=ROOT)
            subprocess.run(["tar", "x"], input=archive, cwd=self.source, check=True)
        else:
            for name in ("raybrake", "stan"):
                shutil.copytree(ROOT / name, self.source / name, ignore=shutil.ignore_patterns("__pycache__"))
        self.environment = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
        self.environment |= {"PYTHONPATH": str(self.source), "RAYBRAKE_CACHE": str(folder / "cache")}
        self.environment.pop("PYTHONDONTWRITEBYTECODE", None)

    def python(self, *words: str) -> float:
        options = {"cwd": self.work, "env": self.environment, "check": True, "capture_output": True}
        return once(lambda: subprocess.run([sys.executable, *words], **options))

    def raybrake(self, words: tuple[str, ...]) -> float:
        return self.python("-m", "raybrake", *words)

    def example(self) -> float:
        shutil.rmtree(self.work)
        self.work.mkdir()
        return self.raybrake(SIMULATE) + self.raybrake(ANALYSE)


def first_minutes(options: argparse.Namespace) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        copies = [Copy(Path(folder, "now"), None), Copy(Path(folder, "release"), RELEASE)]
        for label, work, target in (
            ("no compiled kernels", Copy.example, 1.25),
            ("warm", Copy.example, 1.25),
            ("`analyse` with nothing changed", lambda copy: copy.raybrake(ANALYSE), 1.25),
        ):
            now, then = map(work, copies)
            yield row(f"The example: {label}", duration(now), f"{RELEASE}: {duration(then)}", now / then, "≤", target)


BENCHMARKS = (first_minutes,)
