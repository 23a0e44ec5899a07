"""How `noise` does on pulsars with decades of data, from the tests' generator, which shares no code with raybrake.

python -m analysis.long_series [COUNT] [KIND ...]
"""

import sys
import time

import numpy as np

import raybrake
from tests import decades


def describe(kind: str, count: int) -> str:
    pulsars = [decades.KINDS[kind](np.random.default_rng([m, len(kind)])) for m in range(count)]
    table, start = decades.table(pulsars), time.perf_counter()
    found = raybrake.noise(table, workers=1, progress=False).columns
    assert len(found["name"]) == count, "some fits failed"
    facts = [f"{(time.perf_counter() - start) / count:.2f} s each", f"converged {found['converged'].mean():.0%}"]
    for index in ("n", "n_long_term"):
        low, high = found[f"{index}_q05"], found[f"{index}_q95"]
        holds = np.mean((low < table["n_pl_true"]) & (table["n_pl_true"] < high))
        facts.append(f"{index} holds the torque's in {holds:.0%}, median width {np.median(high - low):.3g}")
    facts.append(f"an unlisted glitch in {np.mean(found['log_bayes_glitch'] > 5):.0%}")
    return f"{kind}: " + "; ".join(facts)


def steadiness(count: int) -> str:
    """How far the ends of the intervals move when one TOA is left out, as a share of the width."""
    rng = np.random.default_rng(0)
    pulsars = [decades.KINDS[kind](rng) for kind in np.resize(list(decades.KINDS), count)]
    fewer = [decades.without_toa(each, rng.integers(1, each.residuals.t.size - 1)) for each in pulsars]
    first, second = (
        raybrake.noise(decades.table(each), workers=1, progress=False).columns for each in (pulsars, fewer)
    )
    moves = [
        abs(first[f"{index}_{end}"] - second[f"{index}_{end}"]) / (first[f"{index}_q95"] - first[f"{index}_q05"])
        for index in ("n", "n_long_term")
        for end in ("q05", "q95")
    ]
    largest = np.max(moves, axis=0)
    return f"one TOA fewer: under a fifth for {np.mean(largest < 0.2):.0%}, median {np.median(largest):.2f}"


if __name__ == "__main__":
    number = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    for name in sys.argv[2:] or [*decades.KINDS, "steadiness"]:
        print(steadiness(number) if name == "steadiness" else describe(name, number), flush=True)
