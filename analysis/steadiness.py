"""How far the ends of real pulsars' intervals move under changes that should not matter, as a share of their width.

    python -m analysis.steadiness INPUT... [--glitches FILE] [--tries N]

Each pulsar is fitted again with another seed, and without one datum.
"""

import argparse

import numpy as np

import raybrake
from raybrake.commands.noise import fitted_in
from raybrake.timing.editing import restated

QUIET = {"workers": 1, "progress": False}


def ends(table, seed=0):
    """Shaped (index, end, pulsar)."""
    columns = raybrake.noise(table, seed=seed, **QUIET).columns
    return np.array([[columns[f"{index}_{end}"] for end in ("q05", "q95")] for index in ("n", "n_long_term")])


def without_one_datum(table, rng):
    solutions = {row: table.solution(row) for row in range(len(table))}
    for row, solution in solutions.items():
        count = solution.residuals.t.size
        solutions[row] = restated(solution, np.arange(count) != rng.integers(1, count - 1), solution.model.glitches)
    return table.with_solutions(solutions)


def report(change, before, tries):
    moves = np.nanmax(abs(np.array(tries) - before) / np.diff(before, axis=1), axis=(1, 2)).ravel()
    shares = " | ".join(f"{np.mean(moves < limit):.0%}" for limit in (0.05, 0.1))
    print(f"| {change} | {moves.size} | {shares} | {np.median(moves):.3f} | {moves.max():.2f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("inputs", nargs="+")
    parser.add_argument("--glitches")
    parser.add_argument("--tries", type=int, default=1, help="data that are left out in turn")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    sample = fitted_in(raybrake.noise(options.inputs, glitches=options.glitches, **QUIET)).measurements
    usual = ends(sample)
    print("| Change | Fits | Under 5% | Under 10% | Median | Largest |\n|---|---|---|---|---|---|")
    report("Another seed", usual, [ends(sample, seed=1)])
    report("One datum fewer", usual, [ends(without_one_datum(sample, rng)) for _ in range(options.tries)])
