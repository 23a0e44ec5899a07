"""Cut real or made-up series short, so that a forecast from their start can be set beside what all of them gives."""

import numpy as np

import raybrake
from raybrake.timing.fit import Residuals
from tests.decades import YEAR


def with_rows(table, keep):
    """`keep` gives the rows of each pulsar's data that stay, from its times. Later glitches are forgotten."""
    residuals, models = [], []
    for own, model in zip(table.residuals, table.models, strict=True):
        rows = np.flatnonzero(keep(own.t))
        residuals.append(Residuals(*(values[rows] for values in own)))
        glitches = tuple(each for each in model.glitches if each.epoch < own.t[rows[-1]])
        models.append(model.take(rows)._replace(glitches=glitches))
    flags = [
        text if model.glitches else text.replace("glitch", "")
        for text, model in zip(table["flags"], models, strict=True)
    ]
    columns = {"t_obs_days": np.array([np.ptp(own.t) / 86400 for own in residuals]), "flags": np.array(flags, object)}
    return raybrake.Measurements(table.columns | columns, residuals, models)


def without_last(table, years):
    return with_rows(table, lambda t: t < t[-1] - years * YEAR)


def compare(plan, whole, index="n", column="width"):
    """For each pulsar that both have: whether the forecast's range holds the real width, and the two widths' ratio."""
    both = plan.to_frame().merge(whole.to_frame(), on="name")
    real = both[f"{index}_q95"] - both[f"{index}_q05"]
    holds = (both["width_q05"] < real) & (real < both["width_q95"])
    return holds.to_numpy(), (both[f"{column}_median"] / real).to_numpy()
