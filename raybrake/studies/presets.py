"""Named specs."""

from typing import Any

_PAPER = {"likelihood": "paper", "realizations": 100}
_FAST = {"engine": "quadrature", "truth": "prior", "realizations": 1000, "likelihood": ["calibrated", "toa"]}
_REAL_NOISE = _FAST | {"likelihood": "spectral", "noise": "powerlaw", "pulsars": 8, "toas": 60, "nudot_min": 1e-13}
_REAL_NOISE |= {"epochs": "random", "toa_err_dex": 0.15, "outlier_share": 0.02, "glitch_rate": 0.04}

STUDIES: dict[str, dict[str, Any]] = {
    "paper": _PAPER | {"pulsars": [50, 100, 300]},
    "kdot": _PAPER | {"mu_pl": 2, "sigma_pl": 50, "torque": "evolving", "priors": ["wide", "widest"]},
    "likelihoods": {"engine": "quadrature", "nudot_min": 1e-14, "likelihood": ["paper", "calibrated", "toa"]},
    "analyse": {"pipeline": "analyse", "realizations": 50, "pulsars": 10, "nudot_min": 1e-12, "mu_pl": 3}
    | {"noise": "powerlaw", "epochs": "random", "cycle_years": 6, "glitches_listed": 1},
    "sbc": _FAST | {"likelihood": ["paper", "calibrated", "toa"]},
    "sbc-young": _FAST | {"nudot_min": 1e-12},
    "sbc-white": _FAST | {"log10_sigma2_min": -58, "log10_sigma2_max": -54, "toa_err_us": 3000},
    "sbc-random": _FAST | {"epochs": "random", "toa_err_dex": 0.2},
    "sbc-spectral": _REAL_NOISE | {"noise_prior": "fixed"},
    "sbc-parts": _REAL_NOISE
    | {"parts": "prior", "pulsars": 2, "realizations": 500, "nudot_min": 1e-12, "subbands": 2, "jitter_us": 150}
    | {"backend_efac": 2, "glitch_rate": 0.1, "glitches_listed": 0.5, "anti_glitch_share": 0.05},
    "sbc-learned": _FAST | {"noise_prior": "learned", "pulsars": 30, "nudot_min": 1e-14},
    "sbc-spectral-learned": _REAL_NOISE | {"noise_prior": "learned"},
    "sbc-student": _FAST
    | {
        "population": "student",
        "likelihood": "calibrated",
        "engine": ["quadrature", "stan"],
        "pulsars": 8,
        "chains": 2,
        "warmup": 200,
        "draws": 400,
        "nudot_min": 1e-12,
    },
    "sbc-trend": _FAST
    | {"likelihood": "calibrated", "trend": "age", "pulsars": 30, "nudot_min": 1e-14, "nudot_max": 1e-11},
    "sbc-torque": _FAST
    | {"likelihood": "calibrated", "population": "torque", "realizations": 500, "pulsars": 20, "nudot_min": 1e-13}
    | {"nudot_max": 1e-11},
    "sbc-laws": _FAST
    | {"likelihood": "calibrated", "population": "torque", "law": ["field", "wind", "waves"], "realizations": 300}
    | {"pulsars": 10, "nudot_min": 1e-12, "nudot_max": 1e-11, "keep": "population"},
    "laws": _FAST
    | {"likelihood": "spectral", "population": "torque", "priors": "real", "realizations": 20, "keep": "population"}
    | {"law": ["field", "wind", "waves"], "injected_law": ["field", "wind", "waves"]}
    | {"pulsars": 8, "toas": 80, "span_years": 20, "nudot_min": 3e-12, "cycle_years": 6, "glitches_listed": 1},
    "cycles": {
        "engine": "quadrature",
        "likelihood": "spectral",
        "population": ["torque", "gaussian"],
        "index": "long_term",
        "priors": "real",
        "mu_pl": 2.5,
        "recovering_share": 0.8,
        "cycle_years": 10,
        "glitches_listed": 1,
        "secular_scale": 0.3,
        "pulsars": 20,
        "toas": 80,
        "span_years": 20,
        "nudot_min": 3e-13,
        "realizations": 20,
    },
    "no-trend": {"engine": "quadrature", "trend": "age", "priors": "real", "realizations": 300},
    "sigma-prior": {
        "engine": "quadrature",
        "priors": ["real", "real-0.2"],
        "sigma_pl": [0.1, 0.5, 10],
        "realizations": 300,
    },
    "white": {
        "engine": "quadrature",
        "noise_prior": ["fixed", "learned"],
        "nudot_min": 1e-14,
        "span_years": 5,
        "toa_err_us": 1000,
        "realizations": 400,
    },
    "glitches": {
        "engine": "quadrature",
        "likelihood": ["calibrated", "toa", "spectral"],
        "glitch_rate": [0, 0.04],
        "noise": "powerlaw",
        "slope_min": 3,
        "slope_max": 6,
        "pulsars": 20,
        "toas": 120,
        "epochs": "random",
        "nudot_min": 1e-13,
        "log10_sigma2_max": -51,
    },
    "mixture": {
        "engine": "quadrature",
        "population": "mixture",
        "injection": ["gaussian", "mixture"],
        "sigma_pl": 0.3,
        "nudot_min": 1e-12,
    },
}

CALIBRATIONS: dict[str, dict[str, Any]] = {
    "appendix-b": {},
    "pulsars": {"nu_hz": [1.0, 10.0], "span_days": [2500, 5000], "gamma_nuddot": [1e-7, 1e-6, 1e-5]},
}
