"""What differs between two fits, from the record of each and the pulsars that it holds.

Evidences can be compared only for the same data and likelihood. So any difference prevents a ranking, unless it is
known to lie in the population's model or in how the posterior was computed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from raybrake.errors import some_names
from raybrake.inputs.glitch_list import CATALOGUED
from raybrake.inputs.overrides import APPLIED, overrides_in_words
from raybrake.population.covariates import as_numbers
from raybrake.population.settings import Method
from raybrake.probability.priors import OF_THE_NOISE_LAW
from raybrake.results.fit.stored import StoredFit
from raybrake.store.record import Record
from raybrake.store.sample import read_sample
from raybrake.tables.table import Columns

_OF_THE_MODEL = {"population", "law", "trend", "keep_secular", "birth_period_ms"}
_OF_THE_COMPUTATION = {"engine", "runner", "stan_model", "chains", "warmup", "draws", "adapt_delta", "extensions"}
_COMPARED_BY_EFFECT = {"index", "priors", "calibration"}
_FITTED_NOISE = ("n_median", "n_q95", "n_long_term_median", "log_bayes_red")
_SAME = 1e-6  # a relative difference that rounding explains


class Difference(NamedTuple):
    """What a fit has that the first has not, and whether that keeps their evidences from being compared."""

    text: str
    prevents_ranking: bool


def _columns(fit: StoredFit, names: list[str]) -> Columns:
    """All that the fit holds of these pulsars' data, and what its likelihood made of their noise."""
    columns = read_sample(fit.tree).columns
    columns = columns | {f"fitted {key}": fit.table[key].to_numpy() for key in _FITTED_NOISE if key in fit.table}
    row_of = {name: row for row, name in enumerate(fit.names)}
    return {
        key: values[[row_of[name] for name in names]]
        for key, values in columns.items()
        if key not in (APPLIED, CATALOGUED)
    }


def _is_same(first: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For each cell. A number may be held as text in one of the two, and an empty cell counts as 0."""
    numbers = [as_numbers(cells) for cells in (first, other)]
    words = [
        np.where(np.isnan(each), np.char.replace(cells.astype(str), "nan", ""), "")
        for cells, each in zip((first, other), numbers, strict=True)
    ]
    return np.asarray(
        np.isclose(np.nan_to_num(numbers[0]), np.nan_to_num(numbers[1]), rtol=_SAME, atol=0) & (words[0] == words[1])
    )


def _in_the_pulsars(first: StoredFit, other: StoredFit) -> Iterator[str]:
    for word, one, another in (("adds", other, first), ("lacks", first, other)):
        if (names := one.names[~np.isin(one.names, another.names)]).size:
            yield f"It {word} {some_names(names)}."
    if not (shared := first.names[np.isin(first.names, other.names)]).size:
        return
    before, after, empty = _columns(first, list(shared)), _columns(other, list(shared)), np.full(shared.size, np.nan)
    changed = {key: ~_is_same(before.get(key, empty), after.get(key, empty)) for key in before | after}
    if keys := [key for key, is_changed in changed.items() if is_changed.any()]:
        names = shared[np.any(list(changed.values()), axis=0)]
        yield f"The data or the noise fit of {some_names(names)} changed, in {some_names(keys, 4)}."
    rulings = [fit.summary.overrides for fit in (first, other)]
    if overruled := [name for name in shared if rulings[0].get(name) != rulings[1].get(name)]:
        each = (f"{name} ({overrides_in_words(rulings[1].get(name, {})) or 'none'})" for name in overruled)
        yield f"It has other overrides for {some_names(each)}."


def _has_two_indices(fit: StoredFit) -> bool:
    """Whether any pulsar's likelihood depends on which of its indices a fit takes."""
    table = fit.table
    is_quoted = np.isfinite(table.get("quoted_long_term", np.nan)).any() or "long_term" in list(table.get("n_kind", ()))
    return bool(is_quoted or (table["has_noise"] & (table["glitches_in_span"] > 0)).any())


def _index(fit: StoredFit) -> str:
    return "both" if fit.summary.is_torque else fit.summary.index


def _in_the_likelihood(first: StoredFit, other: StoredFit) -> Iterator[str]:
    defaults, (before, after) = Method.defaults(), (Record.in_header(fit.header) for fit in (first, other))
    names = sorted(defaults.keys() - _OF_THE_MODEL - _OF_THE_COMPUTATION - _COMPARED_BY_EFFECT)
    after = after._replace(spec={name: after.spec.get(name, defaults[name]) for name in names})
    if changes := after.differences(before, defaults):
        yield f"Its settings differ: {'; '.join(changes.values())}."
    if _index(first) != _index(other) and (_has_two_indices(first) or _has_two_indices(other)):
        yield f"It takes the index '{_index(other)}', and not '{_index(first)}'."
    if before.inputs["calibration"] != after.inputs["calibration"]:
        yield "Its likelihood has other constants."


def differences(first: StoredFit, other: StoredFit) -> Iterator[Difference]:
    if first is other:
        return
    for text in (*_in_the_pulsars(first, other), *_in_the_likelihood(first, other)):
        yield Difference(text, True)
    before, after = first.priors.model_dump(), other.priors.model_dump()
    if changed := [key for key in before if before[key] != after[key]]:
        each = (f"{key} = {after[key]}, and not {before[key]}" for key in changed)
        has_noise = first.summary.likelihood != "quoted"
        of_noise = set(changed) & {*first.priors.of_the_noise, *OF_THE_NOISE_LAW}
        yield Difference(f"Its priors have {'; '.join(each)}.", has_noise and bool(of_noise))
    if maker := Record.in_header(first.header).other_code(Record.in_header(other.header)):
        yield Difference(f"It was made by other code, {maker}.", False)
