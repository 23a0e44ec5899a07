"""Studies on hosts that are cut off, killed and brought back. It needs the right to make network namespaces.

python -m analysis.lost_hosts [--runs N] [cut] [random] [unprepared]

`cut` times a study that loses a worker for good, `random` runs seeded faults, and `unprepared` is `cut` on a cluster
that was started without the settings of the files in cluster/.
"""

import argparse
import contextlib
import random
import time

import xarray as xr

from analysis.hosts import HEAD, Hosts, fits_done

STUDY = ("study", "--pulsars=4,5,6,7,8,9,10,11", "--realizations=2", "--address", HEAD)
WORKERS = ("w1", "w2")


def run(hosts, name, disturb=lambda finished: None):
    """The study's seconds, its longest wait between results, and its numbers. `disturb` is told the fits done."""
    store, start = hosts.folder / name, time.monotonic()
    process, log = hosts.raybrake("head", *STUDY, "--out", store)
    finished, last, stall = 0, start, 0.0
    while process.poll() is None:
        if (count := fits_done(store)) > finished:
            stall = max(stall, time.monotonic() - last) if finished else 0.0
            finished, last = count, time.monotonic()
        disturb(finished)
        time.sleep(0.1)
    if process.returncode:
        raise SystemExit(log.read_text())
    return time.monotonic() - start, max(stall, time.monotonic() - last), xr.open_zarr(store, chunks=None).load()


def cut(hosts):
    usual, _, whole = run(hosts, "one-worker")
    hosts.start("w2")

    def disturb(finished):
        if hosts.is_working("w2"):
            hosts.cut("w2")

    seconds, _, found = run(hosts, "cut", disturb)
    print(f"One worker: {usual:.0f} s. Two, of which one is cut off: {seconds:.0f} s. Same: {found.equals(whole)}")


class Faults:
    """One worker is cut off or killed in the middle of its work. It comes back after some seconds, or never."""

    def __init__(self, hosts, seed):
        rng = random.Random(seed)
        self.hosts, self.host, self.kind = hosts, rng.choice(WORKERS), rng.choice(["cut", "cut", "kill"])
        self.after_fits, self.away = rng.randrange(8), rng.choice([2, 5, 10, 15, 25, float("inf")])
        self.since, self.is_back = None, False

    def __call__(self, finished):
        if self.since is None:
            if finished >= self.after_fits and self.hosts.is_working(self.host):
                getattr(self.hosts, self.kind)(self.host)
                self.since = time.monotonic()
        elif not self.is_back and time.monotonic() - self.since > self.away:
            self.is_back = True
            if self.kind == "cut":
                self.hosts.mend(self.host)
            else:
                self.hosts.start(self.host, wait=False)


def at_random(hosts, runs):
    hosts.start("w2")
    whole, stalls = run(hosts, "undisturbed")[2], []
    for seed in range(runs):
        faults = Faults(hosts, seed)
        seconds, stall, found = run(hosts, f"seed-{seed}", faults)
        stalls.append(stall)
        fault = f"{faults.kind} for {faults.away} s" if faults.since else "no fault"
        print(f"Seed {seed}, {fault}: {seconds:.0f} s, stall {stall:.0f} s, same: {found.equals(whole)}", flush=True)
        hosts.start(faults.host)
    print(f"The longest stall was {max(stalls):.0f} s.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["cut", "random", "unprepared"])
    parser.add_argument("--runs", type=int, default=20)
    options = parser.parse_args()
    for name in options.names:
        with contextlib.ExitStack() as stack:
            hosts = Hosts(stack, settings={}) if name == "unprepared" else Hosts(stack)
            hosts.start("w1")
            if name == "random":
                at_random(hosts, options.runs)
            else:
                cut(hosts)
