"""Strip connected solutions of their pulse numbers and glitches, count them again, and compare indices and costs.

    python -m analysis.recounted FOLDER [--clock-dir DIR] [--catalogue psrcat.db]

With a catalogue, each pulsar's entry there takes the place of its par file.
"""

import argparse
import concurrent.futures
import functools
import re
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import threadpoolctl

import raybrake
from raybrake.timing import observed
from raybrake.timing.layout import find_pars, find_tim
from raybrake.timing.prepare import Preparer

INDICES = ("n", "n_long_term")
CLOSE = 0.25  # of the connected solution's 90% width


def catalogue_entry(catalogue, name):
    """As a par file, without its errors and references."""
    entries = catalogue.read_text().split("@-")
    entry = next(each for each in entries if re.search(rf"^PSRJ +{re.escape(name)}\s", each, re.M))
    return "".join(" ".join(line.split()[:2]) + "\n" for line in entry.splitlines() if line[:1].isalpha())


def stripped(par, folder, catalogue=None):
    text = catalogue_entry(catalogue, par.stem) if catalogue else re.sub(r"(?m)^(GL|TRACK).*\n", "", par.read_text())
    (folder / par.name).write_text(text)
    (folder / f"{par.stem}.tim").write_text(re.sub(r" -pn(add)? +\S+", "", find_tim(par).read_text()))
    return folder / par.name


def fitted(par, clock_dir):
    """Its row of NOISE.csv, with the CPU seconds of reading it, of counting and of the fit."""
    connect, spent = observed.connect, []

    def timed(*arguments):
        before = time.process_time()
        found = connect(*arguments)
        spent.append(time.process_time() - before)
        return found

    start = time.process_time()
    with mock.patch.object(observed, "connect", timed):
        measured = observed.measure_pulsar(Preparer(clock_dir, None, False).prepare(par, find_tim(par)))
    middle = time.process_time()
    found = raybrake.noise(raybrake.Measurements.from_solutions([par.stem], [measured]), workers=1, progress=False)
    seconds = {"reading": middle - start - spent[0], "counting": spent[0], "fit": time.process_time() - middle}
    return found.to_frame().iloc[0].to_dict() | seconds


def compared(par, clock_dir, catalogue):
    with tempfile.TemporaryDirectory() as folder, threadpoolctl.threadpool_limits(1):
        try:
            connected = fitted(par, clock_dir)
        except raybrake.InputError:
            return None
        row = {"name": par.stem, "connected_counting": connected["counting"]}
        row["connected_rest"] = connected["reading"] + connected["fit"]
        row["connected_changed"] = connected["recounted_gaps"] + connected["doubtful_gaps"] > 0
        try:
            bare = fitted(stripped(par, Path(folder), catalogue), clock_dir)
        except raybrake.InputError:
            return row | {"refused": True}
    for index in INDICES:
        width = connected[f"{index}_q95"] - connected[f"{index}_q05"]
        row[f"{index}_shift"] = (bare[f"{index}_median"] - connected[f"{index}_median"]) / width
        row[f"{index}_width"] = (bare[f"{index}_q95"] - bare[f"{index}_q05"]) / width
    return row | {"refused": False} | {key: bare[key] for key in ("doubtful_gaps", "converged", "counting", "fit")}


def report(frame):
    kept, refused = frame[~frame["refused"]], frame["name"][frame["refused"]]
    yield f"Of {len(frame)} pulsars, {len(refused)} are refused: {' '.join(refused)}"
    for index in INDICES:
        shift, width = kept[f"{index}_shift"].dropna(), kept[f"{index}_width"].median()
        yield f"{index}: {(abs(shift) < CLOSE).sum()} of {len(shift)} are close, and {width:.2f} times as wide"
    in_all, slower = kept["counting"].sum() / kept["fit"].sum(), (kept["counting"] > kept["fit"]).sum()
    yield f"Counting costs {in_all:.2f} of the fits, and more than its fit for {slower}"
    changed = " ".join(frame["name"][frame["connected_changed"]]) or "none"
    share = frame["connected_counting"].sum() / frame["connected_rest"].sum()
    yield f"For the connected solutions it adds {share:.1%}, and mends or doubts a gap in {changed}"
    is_far = np.fmax(*(abs(kept[f"{index}_shift"]) for index in INDICES)) >= CLOSE
    shown = kept[is_far | (len(kept) < 10)].filter(regex="^(name|n_|doubt|conv|count|fit)")
    yield shown.round(2).to_string(index=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--clock-dir", type=Path)
    parser.add_argument("--catalogue", type=Path)
    options = parser.parse_args()
    pars = find_pars([options.folder])
    compare = functools.partial(compared, clock_dir=options.clock_dir, catalogue=options.catalogue)
    compare(pars[0])  # so that the workers have imported and compiled everything
    with concurrent.futures.ProcessPoolExecutor() as pool:
        rows = [row for row in pool.map(compare, pars) if row]
    print(*report(pd.DataFrame(rows)), sep="\n")
