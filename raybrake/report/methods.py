"""The methods of a fit, as a paper would state them, with the references that they cite."""

from collections.abc import Mapping
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from raybrake.inputs.overrides import overrides_in_words
from raybrake.population.checks.concerns import some_names
from raybrake.registry import LIKELIHOODS, load_likelihood
from raybrake.report.fit_text import INDEX_FITTED, trend_variable
from raybrake.summary.stored_fit import StoredFit

_BY_STAN = "sampled with the No-U-Turn sampler (Hoffman & Gelman 2014) of Stan (Carpenter et al. 2017)"
_BY_SAMPLER = "computed by sequential Monte Carlo and importance sampling"
_QUOTED_NOISE = {"published": "the scaling law of Shannon & Cordes (2010)", "learned": "the sample's own scaling law"}
_NAMED = 30  # pulsars, in one sentence


class Reference(NamedTuple):
    """`source` has BibTeX's fields for where it was published."""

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


class Methods(NamedTuple):
    paragraphs: list[str]
    references: list[Reference]


_CARPENTER = Reference(
    "Carpenter, B. and others",
    2017,
    "Stan: A Probabilistic Programming Language",
    {"journal": "Journal of Statistical Software", "volume": 76, "pages": 1},
)
_HOFFMAN = Reference(
    "Hoffman, M. D. and Gelman, A.",
    2014,
    "The No-U-Turn Sampler: Adaptively Setting Path Lengths in Hamiltonian Monte Carlo",
    {"journal": "Journal of Machine Learning Research", "volume": 15, "pages": 1593},
)
_LUO = Reference(
    "Luo, J. and others",
    2021,
    "PINT: A Modern Software Package for Pulsar Timing",
    {"journal": "ApJ", "volume": 911, "pages": 45},
)
_SHANNON = Reference(
    "Shannon, R. M. and Cordes, J. M.",
    2010,
    "Assessing the Role of Spin Noise in the Precision Timing of Millisecond Pulsars",
    {"journal": "ApJ", "volume": 725, "pages": 1607},
)
_VARGAS = Reference(
    "Vargas, A. F. and Carlin, J. B. and Melatos, A.",
    2025,
    "Hierarchical Bayesian estimation of population-level torque law parameters from anomalous pulsar braking indices",
    {"journal": "arXiv:2502.15211"},
)


def _has_real_toas(fit: StoredFit) -> bool:
    """Whether PINT took any pulsar's TOAs from a telescope to the barycentre."""
    if "mid_mjd" not in fit.pulsars or "n_pl_true" in fit.pulsars:
        return False
    return not fit.columns.get("is_barycentric", np.zeros(len(fit.names)))[fit.with_toas].all()


def _data_sentences(fit: StoredFit) -> list[str]:
    sentences = []
    used = fit.summary.get("likelihoods") or {fit.summary["likelihood"]: fit.summary["pulsars"]}
    if _has_real_toas(fit):
        ephemeris = f", using the solar-system ephemeris {fit.header['ephemeris']}" if "ephemeris" in fit.header else ""
        sentences.append(f"The TOAs were barycentred with PINT (Luo et al. 2021){ephemeris}.")
    for name, count in used.items():
        who = "Each pulsar" if len(used) == 1 else f"Of the pulsars, {count}"
        source = load_likelihood(name).description if name in LIKELIHOODS else f"the function {name}"
        sentences.append(f"{who} entered through the likelihood of {source}.")
    if law := _QUOTED_NOISE.get(fit.summary.get("quoted_noise", "none")):
        sentences.append(
            f"To each quoted error that does not include it, we added the timing noise that {law} predicts."
        )
    elif "quoted" in used:
        sentences.append("The quoted errors were taken as they are.")
    if fit.noise is not None and fit.summary["population"] != "torque":
        sentences.append(INDEX_FITTED[fit.summary["index"]])
    if "noise_population" in fit.summary:
        sentences.append(
            "The noise amplitudes were taken to scatter log-normally about a power law in ν and |ν̇|, whose level, "
            "exponents and scatter were inferred together with the population."
        )
    elif list(used) != ["quoted"]:
        sentences.append("The prior on each pulsar's noise amplitude was fixed.")
    return sentences


def _population_sentences(fit: StoredFit) -> list[str]:
    summary, priors = fit.summary, fit.priors
    of_selection = []
    if "selection_rule" in summary:
        of_selection.append(f"Each likelihood was divided by the chance of selection by {summary['selection_rule']}.")
    if law := summary.get("torque_law"):
        stated = ", ".join(f"{name} ~ {prior}" for name, prior in law["priors"])
        secular = ", and a heavy-tailed secular anomaly," if "secular" in summary else ""
        return [
            f"The torque's index was taken to follow the law {law['name']}, with the priors {stated}. Between "
            f"glitches, a log-normal recovery that a pulsar may or may not have{secular} was added to it.",
            *of_selection,
            f"The posterior was {_BY_STAN if summary['engine'] == 'stan' else _BY_SAMPLER}.",
        ]
    if fit.shape is None:
        own = fit.header["inputs"]["population"]
        stated = ", ".join(f"{name} ~ {prior}" for name, prior in own["priors"])
        return [
            f"The indices were taken to follow the model {own['name']}, with the priors {stated}.",
            *of_selection,
            f"The posterior was {_BY_SAMPLER}.",
        ]
    of_mu = f"uniform between {priors.mu_min:g} and {priors.mu_max:g}"
    of_torque = f"normal with mean {priors.torque_mean:g} and standard deviation {priors.torque_sd:g}"
    sentences = [
        f"The indices were taken to follow {fit.shape.description}, with μ_pl "
        f"{of_torque if summary['population'] == 'torque' else of_mu}, "
        f"and ln σ_pl normal with mean {priors.ln_sigma_mean:g} and standard deviation {priors.ln_sigma_sd:g}."
    ]
    if "trend" in summary:
        variable, reference = trend_variable(summary["trend"])
        sentences.append(
            f"The centre and the spread of n − 3 were each a power of {variable}, referred to {reference}. Each "
            f"exponent had a normal prior with mean 0 and standard deviation {priors.trend_sd:g}."
        )
    if summary["engine"] == "stan":
        engine = _BY_STAN
    elif "trend" in summary or of_selection or summary["population"] in ("mixture", "torque"):
        engine = _BY_SAMPLER
    elif "noise_population" in summary:
        engine = "computed by quadrature and importance sampling"
    else:
        engine = "computed by quadrature"
    sentences += [*of_selection, f"The posterior was {engine}."]
    return sentences


def _sample_sentences(fit: StoredFit, left_out: Mapping[str, str]) -> list[str]:
    """An input that failed is named as such, since another input may have given its pulsar."""
    sentences = []
    if pulsars := [PurePath(name).name.removesuffix(".par") for name in fit.summary["left_out"]]:
        sentences.append(f"We left out {some_names(pulsars, _NAMED)}.")
    if inputs := [PurePath(name).name for name in left_out if name not in fit.summary["left_out"]]:
        sentences.append(f"These inputs could not be used: {some_names(inputs, _NAMED)}.")
    sentences = sentences or ["No pulsar was left out."]
    if "glitch_list" in fit.header:
        sentences.append(f"Glitch epochs were taken from {fit.header['glitch_list']}, and from the pulsars' own files.")
    rulings = {name: keys for name, keys in fit.summary.get("overrides", {}).items() if not keys.get("exclude")}
    if rulings:
        each = (f"{name} ({overrides_in_words(keys)})" for name, keys in rulings.items())
        sentences.append(f"We overruled the automatic choices for {some_names(each, _NAMED)}.")
    if not_counted := fit.summary.get("not_counted"):
        each = (f"{name} ({reason})" for name, reason in not_counted.items())
        sentences.append(f"We gave no weight to the index of {some_names(each, _NAMED)}.")
    elif fit.noise is not None and "converged" in fit.noise and (unsettled := fit.noise["converged"].values == 0).any():
        sentences.append(
            f"The noise fit did not converge for {some_names(fit.names[unsettled], _NAMED)}, which we kept."
        )
    return sentences


def methods(fit: StoredFit, left_out: Mapping[str, str]) -> Methods:
    """The model, the priors, the sample and the versions."""
    versions = fit.header["versions"]
    opening = (
        f"We inferred the braking indices of {fit.summary['pulsars']} pulsars with raybrake {versions['raybrake']}, "
        "which follows the hierarchical Bayesian method of Vargas, Carlin & Melatos (2025)."
    )
    packages = ", ".join(f"{name} {version}" for name, version in versions.items() if name not in ("raybrake", "code"))
    paragraphs = [
        " ".join([opening, *_data_sentences(fit), *_population_sentences(fit)]),
        " ".join([*_sample_sentences(fit, left_out), f"The other software was {packages}."]),
    ]
    of_stan = [_CARPENTER, _HOFFMAN] if fit.summary["engine"] == "stan" else []
    of_noise = [_SHANNON] if fit.summary.get("quoted_noise") == "published" else []
    return Methods(paragraphs, [*of_stan, *([_LUO] if _has_real_toas(fit) else []), *of_noise, _VARGAS])
