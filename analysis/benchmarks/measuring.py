"""Timers, and the rows of the table."""

import statistics
import time
import tracemalloc
from collections.abc import Callable


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The median wall time, after one run that warms caches and compiles."""
    work()
    return statistics.median(once(work) for _ in range(repeats))


def in_turns(*works: Callable[[], object], repeats: int = 9) -> list[float]:
    """The median time of each. They alternate, so that a machine whose speed drifts slows them alike."""
    turns = [[once(work) for work in works] for _ in range(repeats + 1)][1:]
    return [statistics.median(times) for times in zip(*turns, strict=True)]


def once(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def peak_bytes(work: Callable[[], object]) -> float:
    """The most that NumPy and Numba hold at once."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def duration(value: float) -> str:
    unit, size = next(pair for pair in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 0)) if value >= pair[1])
    return f"{value / (size or 1e-9):.3g} {unit}"


def megabytes(value: float) -> str:
    return f"{value / 1e6:.3g} MB"


def row(work: str, measured: str, baseline: str, ratio: float, sign: str, target: float) -> str:
    met = ratio <= target if sign == "≤" else ratio >= target
    shown = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.2f}"
    return f"| {work} | {measured} | {baseline} | {shown} | {sign} {target:,g} | {'yes' if met else 'no'} |"
