"""Which of a study's models each simulated sample prefers. Cells that differ only in the model see the same samples."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from raybrake.population.posterior import STRONG_EVIDENCE
from raybrake.results.study.summary import Preference
from raybrake.store.layout import DONE

_TRUTH_OF = {"law": "injected_law", "population": "injection"}  # each setting that is fitted, and the one injected


def model_axis(spec: Mapping[str, Any], swept: Sequence[str]) -> str | None:
    """The swept setting whose values are rival models. By default each cell injects its own, and so has no rival."""
    for fitted, injected in _TRUTH_OF.items():
        is_one_truth = (
            spec.get("simulator") or spec.get("like") or "auto" not in np.atleast_1d(spec.get(injected, "auto"))
        )
        takes_other_indices = fitted == "population" and "torque" in np.atleast_1d(spec[fitted])
        if fitted in swept and is_one_truth and not takes_other_indices:
            return fitted
    return None


def preferences(store: xr.Dataset, spec: Mapping[str, Any], axis: str, scheduler: Any = None) -> list[Preference]:
    evidence = store["log_evidence"].where(store["status"] == DONE)
    is_whole = evidence.notnull().all(axis)
    wins = ((evidence == evidence.max(axis)) & is_whole).sum("realization")
    gaps = evidence.rename({axis: "rival"}) - evidence
    beats = ((gaps > STRONG_EVIDENCE) & is_whole).sum("realization")
    counts = xr.Dataset({"samples": is_whole.sum("realization"), "wins": wins, "beats": beats}).compute(
        scheduler=scheduler
    )
    models, cases = counts[axis].values.tolist(), []
    for index in np.ndindex(counts["samples"].shape):
        own = counts.isel(dict(zip(counts["samples"].dims, index, strict=True)))
        if not (samples := int(own["samples"])):
            continue
        settings = {str(key): own[key].item() for key in counts["samples"].dims}
        shares = dict(zip(models, own["wins"].values / samples, strict=True))
        case = Preference(settings=settings, samples=samples, shares=shares)
        truth = settings.get(_TRUTH_OF[axis], spec.get(_TRUTH_OF[axis]))
        if truth in models:
            case.strongly_wrong = float(own["beats"].sel({axis: truth}).max() / samples)
        cases.append(case)
    return cases
