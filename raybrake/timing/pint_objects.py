"""PINT's model and TOAs, saved without loss as a par and a tim file, for the one reader of those."""

import copy
import re
from pathlib import Path
from typing import Any

import numpy as np


def _save_par(model: Any, file: Path) -> None:
    """PINT copies each TNEQ into an EQUAD, and would write both."""
    lines = [(line, line.split()) for line in model.as_parfile().splitlines()]
    selectors = [words[1:-1] for _, words in lines if words[:1] == ["TNEQ"]]
    kept = (line for line, words in lines if words[:1] not in (["EQUAD"], ["T2EQUAD"]) or words[1:-1] not in selectors)
    file.write_text("\n".join(kept) + "\n")


def _save_tim(model: Any, toas: Any, file: Path) -> None:
    """PINT would write a PHASE twice, a JUMP as a bare flag, and a name that starts with C as a comment."""
    toas = copy.deepcopy(toas)
    has_taken_flags = "pulse_number" in toas.table.colnames
    for flags, turns in zip(toas.table["flags"], toas.table["delta_pulse_number"], strict=True):
        added = float(turns) - float(flags.get("phase", 0))  # what -padd held, or the user has added since
        if turns and (has_taken_flags or "padd" not in flags):
            flags["padd"] = repr(added)
        flags["name"] = "toa:" + flags.get("name", "")  # a selection by NAME matches any part of it
    toas.table["delta_pulse_number"] = np.zeros(len(toas))
    toas.write_TOA_file(file)
    jumps = [getattr(model, name) for name in model.params if re.fullmatch(r"JUMP\d+", name)]
    in_the_model = {str(each.key_value[0]) for each in jumps if each.key == "-tim_jump"}
    lines, inside = [], None
    for line in file.read_text().splitlines():
        found = re.search(r" -tim_jump (\S+)", line)
        pair = found[1] if found and found[1] not in in_the_model else None
        if pair != inside:
            lines += ["JUMP"] * ((inside is not None) + (pair is not None))
        lines.append(line)
        inside = pair
    file.write_text("\n".join(lines) + "\n")


def save_pair(model: Any, toas: Any, folder: Path) -> Path:
    """It returns the par file."""
    stem = re.sub(r"[^\w+-]", "_", str(model.PSR.value or "pulsar"))
    _save_par(model, folder / f"{stem}.par")
    _save_tim(model, toas, folder / f"{stem}.tim")
    return folder / f"{stem}.par"
