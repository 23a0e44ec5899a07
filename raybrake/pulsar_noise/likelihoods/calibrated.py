"""The paper's summary data, with the distributions that they really have.

n_meas is Gaussian about n, with variance F χ² s² + Δn², where F ≈ 1.63 for a cubic fit.
S has the distribution of a sum of squared Gaussians, one for each mode of the residuals, with a white-noise floor and
the secular residual among them. `brownian/rms.py` gives its density.
"""

import numpy as np

from raybrake.compiled import Floats
from raybrake.inputs.measurements import Measurements
from raybrake.physics.brownian import residual_power
from raybrake.physics.expected_noise import CUBIC_PER_RMS
from raybrake.probability.nodes import LN_CHI_STEP, Choices, Likelihood, Nodes
from raybrake.pulsar_noise.brownian.rms import RmsModel, log_rms_density, red_spectrum
from raybrake.pulsar_noise.secular import secular_terms

_FAR_OUTSIDE = 100.0  # times the χ² that would scatter n_meas back into the prior's range: the nodes reach that far
_LOWEST_FLOOR = 1e-8  # of S², as a lower white floor would only cost precision
_USUAL_TOAS = 100  # where a table does not say: the fit warns of the guess
_GUESSED_DOF, _GUESSED_DOF_WITHOUT_COUNT = 20, 4  # so few degrees of freedom leave a guessed floor loose


def white_floor(measurements: Measurements) -> tuple[Floats, Floats, Floats]:
    """The rms TOA error, the number of TOAs, and the share of them that counts when errors are unequal."""
    rms = measurements["s_meas_s"]
    toas, error = measurements.filled("n_toa", _USUAL_TOAS), measurements.get("toa_err_s", np.nan)
    # ΔS grows with Σσ⁴, and takes this value when all errors are equal.
    equal = error**2 * (rms**2 + error**2 / 2) / (rms**2 + error**2) / toas
    share = equal / np.maximum(measurements.filled("s_meas_err_s", 0.0) ** 2, equal)
    if not (is_guessed := np.isnan(error)).any():
        return error, toas, share
    # Δn fixes σ/√N.
    guess = (
        measurements["n_meas_err"] * (measurements["nudot_hz_s"] / measurements["nu_hz"]) ** 2 * measurements.span**3
    )
    guess = np.clip(guess * np.sqrt(toas) / CUBIC_PER_RMS, 1e-6 * rms, rms)
    dof = np.where(np.isnan(measurements.get("n_toa", np.nan)), _GUESSED_DOF_WITHOUT_COUNT, _GUESSED_DOF)
    return np.where(is_guessed, guess, error), toas, np.where(is_guessed, dof / np.maximum(toas, _GUESSED_DOF), share)


def tabulate(measurements: Measurements, choices: Choices) -> Nodes:
    priors, constants = choices.priors, choices.constants
    ln_chi, step, log_prior = priors.ln_chi_cells(LN_CHI_STEP)
    chi2, rms = np.exp(2 * ln_chi), measurements["s_meas_s"]
    error, toas, dof_share = white_floor(measurements)
    secular, secular_error, bias, bias_error = secular_terms(measurements, priors)
    outside = np.maximum(np.maximum(priors.mu_min - measurements["n_meas"], measurements["n_meas"] - priors.mu_max), 0)
    in_units_of_s2 = RmsModel(
        toas=toas,
        dof_share=dof_share,
        needed_chi2=_FAR_OUTSIDE * (outside / measurements.index_scale) ** 2,
        red_per_chi2=residual_power(1.0, measurements.span, measurements["nu_hz"]) / rms**2,
        white=np.maximum((error / rms) ** 2, _LOWEST_FLOOR),
        secular=(secular / rms) ** 2,
        secular_variance=(secular_error / rms) ** 2,
    )
    log_weight = log_rms_density(chi2, red_spectrum(constants), in_units_of_s2)
    log_weight += log_prior
    variance = np.outer(constants.n_variance_factor * measurements.index_scale**2, chi2)
    variance += (measurements["n_meas_err"] ** 2 + bias_error**2)[:, None]
    return Nodes.rectangular(step, ln_chi, log_weight, (measurements["n_meas"] - bias)[:, None], variance)


LIKELIHOOD = Likelihood(
    tabulate,
)
