"""What `raybrake noise --json` prints."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from raybrake.population.checks.old_pulsars import OldPulsars
from raybrake.results.values import Result


class NoiseSummary(Result):
    """`per_pulsar` has the rows of NOISE.csv."""

    kind: Literal["noise"]
    pulsars: int
    out: str | None
    per_pulsar: list[dict[str, Any]]
    old_pulsars: OldPulsars | None
    failures: dict[str, str]
    left_out: dict[str, str]
    notes: list[str]
    overrides: dict[str, dict[str, Any]]
    warnings: list[str]
    concerns: list[dict[str, str]]

    @property
    def table(self) -> pd.DataFrame:
        """The most precise pulsar first."""
        table = pd.DataFrame(self.per_pulsar).set_index("name").astype(float)
        return table.iloc[np.argsort(table["n_q95"] - table["n_q05"], kind="stable")].copy().reset_index()
