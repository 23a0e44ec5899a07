"""Runs of neighbours that have something in common, such as gaps that are certain."""

import numpy as np


def runs_of(mask: np.ndarray) -> list[slice]:
    return [slice(*ends) for ends in np.flatnonzero(np.diff(np.pad(mask, 1))).reshape(-1, 2).tolist()]
