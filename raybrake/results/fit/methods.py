"""The methods of a fit, as a paper would state them, with the references that they cite."""

import ast
import contextlib
import re
from collections.abc import Callable, Mapping
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from raybrake.inputs.overrides import overrides_in_words
from raybrake.population.recoveries import normals
from raybrake.population.trend import WithTrend
from raybrake.population.user_model import spelt_priors
from raybrake.results.fit.stored import StoredFit
from raybrake.results.page.prose import label, prose
from raybrake.results.values import as_text
from raybrake.store.migrations import NOISE_MODEL_SINCE


class Reference(NamedTuple):
    """`source` has BibTeX's fields for where it was published."""

    cited_as: str
    authors: str
    year: int
    title: str
    source: dict[str, object]

    @property
    def key(self) -> str:
        return f"{self.authors.partition(',')[0]}{self.year}"

    @property
    def text(self) -> str:
        authors = self.authors.replace(" and others", ", et al.").replace(" and ", ", ")
        return ", ".join(map(str, [f"{authors} {self.year}", *self.source.values()]))

    @property
    def bibtex(self) -> str:
        fields = {"author": self.authors, "title": f"{{{self.title}}}", "year": self.year, **self.source}
        return (
            f"@article{{{self.key},\n" + "".join(f"  {key} = {{{value}}},\n" for key, value in fields.items()) + "}\n"
        )


_REFERENCES = (
    Reference(
        "Carpenter et al. 2017",
        "Carpenter, B. and others",
        2017,
        "Stan: A Probabilistic Programming Language",
        {"journal": "Journal of Statistical Software", "volume": 76, "pages": 1},
    ),
    Reference(
        "Cornuet et al. 2012",
        "Cornuet, J.-M. and others",
        2012,
        "Adaptive Multiple Importance Sampling",
        {"journal": "Scandinavian Journal of Statistics", "volume": 39, "pages": 798},
    ),
    Reference(
        "Hoffman & Gelman 2014",
        "Hoffman, M. D. and Gelman, A.",
        2014,
        "The No-U-Turn Sampler: Adaptively Setting Path Lengths in Hamiltonian Monte Carlo",
        {"journal": "Journal of Machine Learning Research", "volume": 15, "pages": 1593},
    ),
    Reference(
        "Luo et al. 2021",
        "Luo, J. and others",
        2021,
        "PINT: A Modern Software Package for Pulsar Timing",
        {"journal": "ApJ", "volume": 911, "pages": 45},
    ),
    Reference(
        "Shannon & Cordes (2010)",
        "Shannon, R. M. and Cordes, J. M.",
        2010,
        "Assessing the Role of Spin Noise in the Precision Timing of Millisecond Pulsars",
        {"journal": "ApJ", "volume": 725, "pages": 1607},
    ),
    Reference(
        "Vargas, Carlin & Melatos (2025)",
        "Vargas, A. F. and Carlin, J. B. and Melatos, A.",
        2025,
        "Hierarchical Bayesian estimation of population-level torque law parameters "
        "from anomalous pulsar braking indices",
        {"journal": "arXiv:2502.15211"},
    ),
)


def _normal(mean: float, sd: float) -> str:
    return f"normal with mean {as_text(mean + 0.0)} and standard deviation {as_text(float(sd))}"


def _log_normal(s: float, loc: float = 0, scale: float = 1) -> str | None:
    median, sd = as_text(float(scale)), as_text(float(s))
    return None if loc else f"log-normal with median {median} and logarithmic standard deviation {sd}"


def _logit_normal(a: float, b: float, loc: float = 0, scale: float = 1) -> str | None:
    return None if (loc, scale) != (0, 1) else f"logit-normal, with log odds {_normal(-a / b, 1 / b)}"


def _sinh_normal(a: float, b: float, loc: float = 0, scale: float = 1) -> str | None:
    return None if loc else f"{as_text(float(scale))} times the sinh of a variable that is {_normal(-a / b, 1 / b)}"


_IN_WORDS: dict[str, Callable[..., str | None]] = {
    "norm": lambda loc=0, scale=1: _normal(loc, scale),
    "uniform": lambda loc=0, scale=1: f"uniform between {as_text(float(loc))} and {as_text(float(loc + scale))}",
    "lognorm": _log_normal,
    "johnsonsb": _logit_normal,
    "johnsonsu": _sinh_normal,
}


def prior_in_words(spelt: str) -> str:
    """From SciPy's spelling, which a store keeps. One that has no plain words keeps that, with its numbers rounded."""
    words = None
    with contextlib.suppress(SyntaxError, ValueError, KeyError):
        call: Any = ast.parse(spelt, mode="eval").body
        named = {each.arg: ast.literal_eval(each.value) for each in call.keywords}
        words = _IN_WORDS[call.func.id](*map(ast.literal_eval, call.args), **named)
    return words or "distributed as SciPy's " + re.sub(r"\d+\.\d{4,}", lambda number: f"{float(number[0]):.3g}", spelt)


def _priors(fit: StoredFit) -> dict[str, str]:
    """Of every parameter of the population, in words."""
    summary = fit.summary
    if fit.model is not None:
        model = WithTrend(fit.model, fit.priors, summary.trend.column) if summary.trend else fit.model
        spelt = spelt_priors(model.priors)
    elif summary.torque_law:
        added = {name: prior.frozen() for name, prior in normals(fit.priors).items() if name in summary.parameters}
        spelt = summary.torque_law.priors + spelt_priors(added)
    else:
        spelt = fit.header["inputs"]["population"]["priors"]
    return {label(name): prior_in_words(prior).replace(" -", " −") for name, prior in spelt}


def _has_real_toas(fit: StoredFit) -> bool:
    """Whether PINT took any pulsar's TOAs from a telescope to the barycentre."""
    if "mid_mjd" not in fit.table or "n_pl_true" in fit.table:
        return False
    return not np.asarray(fit.table.get("is_barycentric", np.zeros(len(fit.table))))[fit.with_toas].all()


def methods(fit: StoredFit, left_out: Mapping[str, str]) -> tuple[list[str], list[Reference]]:
    """An input that failed is named as such, since another input may have given its pulsar."""
    summary, table = fit.summary, fit.table
    is_unsettled = (table["converged"] == 0) & ~table["name"].isin(summary.not_counted) if "converged" in table else []
    facts = {
        "has_real_toas": _has_real_toas(fit),
        "has_todays_noise_model": fit.header["raybrake_format"] >= NOISE_MODEL_SINCE,
        "cycles": int(table["p_restart_cycle"].count()) if "p_restart_cycle" in table else 0,
        "priors": _priors(fit),
        "left_out": [PurePath(name).name.removesuffix(".par") for name in summary.left_out],
        "unusable": [PurePath(name).name for name in left_out if name not in summary.left_out],
        "overruled": [
            f"{name} ({overrides_in_words(keys)})"
            for name, keys in summary.overrides.items()
            if not keys.get("exclude")
        ],
        "not_counted": [f"{name} ({reason})" for name, reason in summary.not_counted.items()],
        "unsettled": list(fit.names[is_unsettled]),
    }
    paragraphs = prose("fit/methods", "methods", summary, fit.header, fit.priors, facts)
    return paragraphs, [each for each in _REFERENCES if each.cited_as in " ".join(paragraphs)]
