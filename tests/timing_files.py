"""A simulated pulsar's par and tim files, to be spoilt in the ways that real ones are."""

import re
from decimal import Decimal

import numpy as np
import pytest

import raybrake
from raybrake.timing.export import write_timing_files
from raybrake.timing.observed import measure_pulsar
from raybrake.timing.prepare import Preparer
from raybrake.timing.toas import make_epochs


class Pair:
    """A quiet pulsar's files, as a par text and a list of TOA lines."""

    def __init__(self, folder):
        pulsar = raybrake.Pulsar(2.0, -1e-14, diffusion=(0, 0, 0, 1e-52))
        toas = raybrake.simulate_toas(pulsar, make_epochs(1e8, 40), 1e-4, np.random.default_rng(0))
        write_timing_files(folder, "psr", toas, 30.0, -40.0)
        self.folder, self.truth = folder, raybrake.fit_cubic(toas)[0]
        self.par, self.toas = (folder / "psr.par").read_text(), (folder / "psr.tim").read_text().splitlines()[1:]

    def measure(self, par=None, toas=None, clock_dir=None, download=False):
        (self.folder / "psr.par").write_text(par or self.par)
        (self.folder / "psr.tim").write_text("\n".join(["FORMAT 1", *(toas or self.toas)]))
        return measure_pulsar(
            Preparer(clock_dir, None, download).prepare(self.folder / "psr.par", self.folder / "psr.tim")
        )

    def assert_clean(self, par=None, toas=None, **options):
        found = self.measure(par, toas, **options)
        assert abs(found.row.nuddot_hz_s2 - self.truth.nuddot_hz_s2) < 0.01 * self.truth.nuddot_err_hz_s2
        assert found.row.s_meas_s == pytest.approx(self.truth.s_meas_s, rel=1e-3)
        assert found.row.n_toa == 40
        return found

    def without(self, *keys):
        return "".join(line for line in self.par.splitlines(True) if line.split()[0] not in keys)


def delayed(line, seconds):
    words = line.split()
    return " ".join([*words[:2], f"{Decimal(words[2]) + Decimal(seconds) / 86400:.18f}", *words[3:]])


def renumbered(line, change):
    return re.sub(r"-pn (\d+)", lambda match: f"-pn {int(match[1]) + change}", line)


def unnumbered(lines):
    return [line.partition(" -pn")[0] for line in lines]
