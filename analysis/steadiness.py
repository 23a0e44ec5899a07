"""How far the ends of real pulsars' intervals move under changes that should not matter, as a share of their width.

    python -m analysis.steadiness INPUT... [--glitches FILE] [--tries N]

Each pulsar is fitted again without one datum, with the last bit of each residual changed, and with ten times the draws.
"""

import argparse
import dataclasses
from unittest import mock

import numpy as np

import raybrake
from raybrake.pulsar_noise.spectral import branches, fast_fit, lattice, peak
from raybrake.pulsar_noise.spectral.cycles import fit as cycles
from raybrake.timing.restating import restated
from raybrake.workflows.noise import fitted_in

QUIET = {"workers": 1, "progress": False}


def ends(table):
    """Shaped (index, end, pulsar)."""
    columns = raybrake.noise(table, **QUIET).columns
    return np.array([[columns[f"{index}_{end}"] for end in ("q05", "q95")] for index in ("n", "n_long_term")])


def without_one_datum(table, rng):
    solutions = {row: table.solution(row) for row in range(len(table))}
    for row, solution in solutions.items():
        count = solution.residuals.t.size
        solutions[row] = restated(solution, np.arange(count) != rng.integers(1, count - 1), solution.model.glitches)
    return table.with_solutions(solutions)


def with_the_last_bit_changed(table):
    residuals = [each._replace(residual=np.nextafter(each.residual, np.inf)) for each in table.residuals]
    return dataclasses.replace(table, residuals=residuals)


def with_more_draws(table):
    with (
        mock.patch.multiple(branches, _EFFECTIVE=10 * branches._EFFECTIVE, _MOST_DRAWS=8 * branches._MOST_DRAWS),
        mock.patch.multiple(cycles, _EFFECTIVE=10 * cycles._EFFECTIVE, _DRAWS=10 * cycles._DRAWS),
        mock.patch.object(lattice, "_LINES", 4 * lattice._LINES),
        mock.patch.object(peak, "_ENOUGH", peak._ENOUGH / 10),
        mock.patch.object(fast_fit, "_ENOUGH", fast_fit._ENOUGH / 10),
    ):
        return ends(table)


def report(change, before, tries):
    moves = (abs(np.array(tries) - before) / np.diff(before, axis=1)).max(axis=(1, 2)).ravel()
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
    report("The last bit", usual, [ends(with_the_last_bit_changed(sample))])
    report("Ten times the draws", usual, [with_more_draws(sample)])
    report("One datum fewer", usual, [ends(without_one_datum(sample, rng)) for _ in range(options.tries)])
