"""A forecast, step by step: each pulsar's outlook, the plan, and the population's widths."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import xarray as xr
from pydantic import Field, model_validator

from raybrake.cluster.worker import Failure
from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.files.settings import Settings
from raybrake.forecasts.population import Prospects, plausible_indices
from raybrake.forecasts.pulsars import (
    NOT_TIMED,
    Question,
    Untimed,
    candidates,
    look_ahead,
    propose,
    width,
    within_reach,
)
from raybrake.inputs.catalogue import load_catalogue
from raybrake.inputs.measurements import Measurements
from raybrake.physics.units import DAY, YEAR
from raybrake.population.population import SUMMARIES
from raybrake.probability.densities import QUANTILES
from raybrake.pulsar_noise.best_likelihood import tabulate_mixed
from raybrake.pulsar_noise.indices import BETWEEN, LONG_TERM, TARGETS
from raybrake.pulsar_noise.state_space.observed import Observed, observed
from raybrake.pulsar_noise.state_space.outlook import Outlook
from raybrake.pulsar_noise.state_space.twin import MOST_YEARS, SHORTEST_CADENCE, Campaign, LearnedPrior
from raybrake.store.format import decode
from raybrake.studies.stored_fit import Origin, learned_priors
from raybrake.tables.table import Columns

# The campaigns of every pulsar: the one asked for, the same with fewer visits, two shorter ones, and with a budget
# the one in which all pulsars share it alike.
FULL, SPARSE, THIRD, TWO_THIRDS, ALIKE = range(5)
SHARES_OF_THE_YEARS = {THIRD: 1 / 3, TWO_THIRDS: 2 / 3, FULL: 1.0}
SPARSER = 4  # so few visits cost little under red noise, and double the width under white
_TRIALS, _TRIALS_OF_A_POPULATION, _TRIALS_ON_THE_WAY = 32, 24, 8  # a range from so many is good to about a fifth
_FEW_VISITS_DO = 1.15  # a width that grows by less than this with SPARSER times fewer visits is set by red noise
_CYCLE_DECIDES = 2.0  # the long-term width over that between glitches
_OWN_SCATTER = 0.15  # in ln width, from what the trials hold fixed: the parts, the white noise and the fit's own draws
_POINTS = ("q05", "median", "q95")
Each = Callable[
    [Callable[[Any], Any], list[Any], str, list[str]], list[Any]
]  # function, inputs, the bar's name, labels


class Asked(Settings):
    years: float = Field(ge=0.01, le=MOST_YEARS)
    cadence_days: float | None = Field(None, ge=SHORTEST_CADENCE)
    observations: int | None = Field(None, ge=1)
    candidates: str | None = None
    dec_min: float | None = Field(None, ge=-90, le=90)
    dec_max: float | None = Field(None, ge=-90, le=90)
    seed: int = Field(0, ge=0, lt=2**63)

    @model_validator(mode="after")
    def _sky_of_the_candidates(self) -> Self:
        self.check_order(("dec_min", "dec_max"), strict=True)
        if self.candidates is None and (self.dec_min, self.dec_max) != (None, None):
            raise ValueError("dec_min and dec_max choose among candidates, but none are given")
        return self


def _range(values: Floats) -> Floats:
    """The 5%, 50% and 95% points of some trials' widths."""
    scatter = _OWN_SCATTER * np.array([-1.47, -0.79, -0.37, 0, 0.37, 0.79, 1.47])  # seven even normal quantiles
    return np.exp(np.quantile(np.log(values)[:, None] + scatter, QUANTILES))


class Forecaster:
    """`table` has first the pulsars that are continued, then any candidates, and then those that are `kept`."""

    def __init__(self, tree: xr.DataTree, origin: Origin, asked: Asked, each: Each) -> None:
        self.tree, self.origin, self.asked, self.each = tree, origin, asked, each
        self.summary, self.rng = decode(tree.attrs)["summary"], np.random.default_rng(asked.seed)
        self.is_spectral = origin.model.method.likelihood == "spectral"
        spectral = origin.model.method.model_copy(update={"likelihood": "spectral"})
        self.model = replace(origin.model, method=spectral, code={})
        sample = origin.sample
        timed, untimed = sample.take(sample.has_residuals), list[Untimed]()
        reasons = np.where(sample.has_summary, "it has no residuals", "it is only a quoted index")
        self.kept = dict(
            zip(sample["name"][~sample.has_residuals], reasons[~sample.has_residuals].tolist(), strict=True)
        )
        table = timed
        if asked.candidates:
            stars = within_reach(sample, load_catalogue(asked.candidates), asked.dec_min, asked.dec_max)
            more, untimed = candidates(origin, stars, self.rng)
            table = Measurements.join([timed, more])
        found = self._outlooks(table, [*observed(timed, origin.model.code.get("part")), *untimed], len(timed))
        is_done = np.array([not isinstance(each, Failure) for each in found])
        self.kept |= {
            name: each.reason for name, each in zip(table["name"], found, strict=True) if isinstance(each, Failure)
        }
        self.outlooks: list[Outlook] = [each for each in found if not isinstance(each, Failure)]
        self.continued = int(is_done[: len(timed)].sum())
        if not self.continued:
            raise InputError("No pulsar can be forecast. {}: {}.".format(*next(iter(self.kept.items()))))
        self.others = Measurements(sample.take(np.isin(sample["name"], list(self.kept))).columns)
        self.table = Measurements.join([table.take(is_done), self.others])
        kept = tabulate_mixed(self.others, "calibrated", self.model.choices) if len(self.others) else None
        self.prospects = Prospects(self.model, self.table, self.outlooks, kept)

    def _campaigns(self, pulsar: Observed | Untimed, count: int) -> list[Campaign]:
        years, budget = self.asked.years, self.asked.observations
        days = self.asked.cadence_days or (pulsar.gap if isinstance(pulsar, Untimed) else pulsar.recent_gap) / DAY
        found = [Campaign(years, days), Campaign(years, SPARSER * days)]
        found += [Campaign(SHARES_OF_THE_YEARS[each] * years, days) for each in (THIRD, TWO_THIRDS)]
        return [*found, Campaign(years, years * YEAR / DAY / max(budget // count, 1))] if budget else found

    def _outlooks(self, table: Measurements, pulsars: list[Observed | Untimed], timed: int) -> list[Any]:
        origin = self.origin
        plausible = plausible_indices(self.model, table, origin.hyper, _TRIALS, self.rng)
        laws: list[LearnedPrior | None] = [None] * len(table)
        if self.is_spectral and origin.model.learns_noise:
            medians = {name: np.median(values, keepdims=True) for name, values in origin.hyper.items()}
            laws[:timed] = learned_priors(origin.model.noise_law(table), medians)[:timed]
        tasks = [
            Question(
                pulsar,
                origin.noise_priors,
                self._campaigns(pulsar, timed),
                plausible[m],
                laws[m],
                (self.asked.seed, m),
                origin.posteriors.get(table["name"][m]),
            )
            for m, pulsar in enumerate(pulsars)
        ]
        return self.each(look_ahead, tasks, "pulsars", list(table["name"]))

    def _as_fitted(self, target: int) -> dict[str, float]:
        """The widths that the fit itself found. The trials' few draws give only the factor by which they change."""
        if "noise" not in self.tree.children or "n_long_term_q05" not in self.tree["noise"]:
            return {}
        noise, name = self.tree["noise"].to_dataset(), "n" if target == BETWEEN else "n_long_term"
        return dict(
            zip(noise["pulsar"].values.tolist(), (noise[f"{name}_q95"] - noise[f"{name}_q05"]).values, strict=True)
        )

    def pulsar_widths(self, target: int, campaigns: list[int]) -> tuple[Floats, Floats]:
        """Now, and the range after each campaign, shaped (campaign, pulsar, quantile)."""
        priors, fitted, now, later = self.origin.noise_priors, self._as_fitted(target), [], []
        for row, (name, own) in enumerate(zip(self.table["name"], self.outlooks, strict=False)):
            rough = width(own.now, target, priors)
            now.append(fitted.get(name, rough) if row < self.continued else np.nan)
            scale = np.nan_to_num(now[-1] / rough, nan=1.0)
            later.append(
                [scale * _range(np.array([width(each, target, priors) for each in own.trials[k]])) for k in campaigns]
            )
        return np.array(now), np.reshape(later, (len(now), len(campaigns), len(QUANTILES))).swapaxes(0, 1)

    def plan(self, full: Floats, sparse: Floats, now: Floats) -> tuple[Columns, dict[int, int]]:
        """The columns of PLAN.csv in the table's order, and the campaign of each row in the proposed list."""
        options, count = np.array([SPARSE, FULL]), len(self.outlooks)
        gains = np.array([self.prospects.gains(each, _TRIALS) for each in (SPARSE, FULL)])
        visits = np.array([each.visits for each in self.outlooks]).T
        long_term_now, (long_term,) = self.pulsar_widths(LONG_TERM, [FULL])
        between_now = self.pulsar_widths(BETWEEN, [])[0]
        helps = np.where(sparse[:, 1] < _FEW_VISITS_DO * full[:, 1], "time", "more observations")
        columns = {"name": self.table["name"][:count], "width_now": now}
        columns |= {f"width_{point}": own for point, own in zip(_POINTS, full.T, strict=True)}
        columns |= {
            "gain": gains[1],
            "what_helps": np.where(long_term_now > _CYCLE_DECIDES * between_now, "the next glitch", helps).astype(
                object
            ),
            "observations": visits[FULL],
            "sparse_width_median": sparse[:, 1],
            "long_term_width_now": long_term_now,
            "long_term_width_median": long_term[:, 1],
            "is_candidate": (np.arange(count) >= self.continued).astype(int),
        }
        if not self.asked.observations:
            return columns, {}
        chosen = propose(gains, visits[options], self.asked.observations)
        proposed = {row: int(options[each]) for row, each in enumerate(chosen) if each != NOT_TIMED}
        columns["proposed_observations"] = np.array(
            [visits[proposed[m], m] if m in proposed else 0 for m in range(count)]
        )
        return columns, proposed

    def population_widths(self, proposed: Mapping[int, int]) -> dict[str, Any]:
        """For μ_pl and σ_pl: the width now, its range at the end and on the way, and with each use of a budget."""
        everyone, prospects = range(self.continued), self.prospects
        ways = {"now": ({}, 1), "end": (dict.fromkeys(everyone, FULL), _TRIALS_OF_A_POPULATION)}
        ways |= {f"{own}": (dict.fromkeys(everyone, own), _TRIALS_ON_THE_WAY) for own in (THIRD, TWO_THIRDS)}
        if self.asked.observations:
            alike = dict.fromkeys(everyone[: self.asked.observations], ALIKE)
            ways |= {"proposed": (dict(proposed), _TRIALS_OF_A_POPULATION), "alike": (alike, _TRIALS_OF_A_POPULATION)}
        trials = {
            way: np.array([prospects.widths(timed, trial) for trial in range(count)])
            for way, (timed, count) in ways.items()
        }
        fitted, found = self.summary, {}
        for k, name in enumerate(SUMMARIES):
            rough = trials["now"][0, k]
            now = fitted[name]["q95"] - fitted[name]["q05"] if self.is_spectral else rough
            ranges = {way: now / rough * _range(each[:, k]) for way, each in trials.items()}
            found[name] = {"width_now": now} | {
                f"width_{point}": own for point, own in zip(_POINTS, ranges["end"], strict=True)
            }
            # The earlier years have fewer trials, so each is compared with the end of its own.
            at_the_end = trials["end"][:_TRIALS_ON_THE_WAY, k]
            found[name]["on_the_way"] = [
                ranges["end"][1] * np.median(trials[f"{own}"][:, k] / at_the_end) for own in (THIRD, TWO_THIRDS)
            ]
            found[name] |= {f"width_{way}": ranges[way][1] for way in ("proposed", "alike") if way in ways}
        return found

    @property
    def target(self) -> int:
        return TARGETS[self.origin.model.method.index]
