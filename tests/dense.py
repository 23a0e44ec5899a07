"""The spectral likelihood the slow way: a full covariance matrix for each slope, corner, amplitude and error scale."""

import numpy as np
from scipy import linalg, special, stats

YEAR = 365.25 * 86400


def red_covariance(t, nu, slope, corner):
    """∫ P(f) cos(2πfτ) df at χ = 1, with the corner in cycles for each span."""
    span, pivot = np.ptp(t), 1 / (3 * YEAR)
    f = np.append(np.geomspace(1e-4, 2, 300, endpoint=False), np.arange(2, 150, 0.1)) / span
    power = 2 / nu**2 / (2 * np.pi * pivot) ** 6 * ((f**2 + (corner / span) ** 2) / pivot**2) ** (-slope / 2)
    waves = np.exp(2j * np.pi * np.outer(t, f))
    spin = np.linalg.qr(np.vander(t / span, 3))[0]
    waves -= spin @ (spin.T @ waves)  # phase, ν and ν̇ are always fitted, and slow waves would swamp a double
    return ((waves * power * np.gradient(f)) @ waves.conj().T).real


def spin_and_position(t):
    """The cubic term is first."""
    return np.column_stack([np.vander(t / np.ptp(t), 4), np.sin(2 * np.pi * t / YEAR), np.cos(2 * np.pi * t / YEAR)])


def least_squares(covariance, design, y):
    """With flat priors on the design's terms: the sum of log determinants, the misfit, the terms and their
    covariance."""
    root = linalg.cholesky(covariance, lower=True)
    white_design, white_y = (linalg.solve_triangular(root, each, lower=True) for each in (design, y))
    spread = np.linalg.inv(white_design.T @ white_design)
    terms = spread @ white_design.T @ white_y
    log_det = 2 * np.log(root.diagonal()).sum() - np.linalg.slogdet(spread)[1]
    return log_det, np.sum((white_y - white_design @ terms) ** 2), terms, spread


def posterior(row, residuals, priors, ln_ratios):
    """Columns of weight, slope, ln χ, and the mean and standard deviation of n. The ratio is χ/e."""
    t, nu, design = residuals.t, row["nu_hz"], spin_and_position(residuals.t)
    ln_e, to_index = np.arange(-1.5, 1.5, 0.03), 6 * nu**2 / np.ptp(t) ** 3 / row["nudot_hz_s"] ** 2
    corners, rows = priors.corner_min * (priors.corner_max / priors.corner_min) ** (np.arange(0.5, 5) / 5), []
    for slope in np.arange(priors.slope_min + 0.125, priors.slope_max, 0.25):
        for red in (red_covariance(t, nu, slope, corner) for corner in corners):
            for ln_ratio in ln_ratios:
                covariance = np.diag(residuals.error**2) + np.exp(2 * ln_ratio) * red
                log_det, misfit, terms, spread = least_squares(covariance, design, -residuals.residual)
                level = -log_det / 2 - (t.size - design.shape[1]) * ln_e - misfit * np.exp(-2 * ln_e) / 2
                level -= ((ln_ratio + ln_e) / np.log(10) - priors.log_chi_mean) ** 2 / priors.log_chi_sd**2 / 2
                level -= ((slope - priors.slope_mean) / priors.slope_sd) ** 2 / 2 + (ln_e / priors.ln_white_sd) ** 2 / 2
                index = row["n_meas"] + terms[0] * to_index, spread[0, 0] ** 0.5 * np.exp(ln_e) * to_index
                rows.append(np.broadcast_arrays(level, slope, ln_ratio + ln_e, *index))
    level, *others = np.concatenate(rows, axis=1)
    return special.softmax(level), *others


def with_a_glitch(covariance, design, y, steps, step_sd, white_sd):
    """ln B for one glitch whose last step is positive, and the mean of the design's first term with it."""
    ln_e, dof = np.arange(-2, 2, 0.01), len(y) - design.shape[1]
    extended = covariance + (steps * step_sd**2) @ steps.T

    def level(log_det, misfit, *_):
        return -log_det / 2 - dof * ln_e - misfit * np.exp(-2 * ln_e) / 2 - (ln_e / white_sd) ** 2 / 2

    # The steps' posterior: their prior enters as three more data.
    padded = np.block([[design, steps * step_sd], [np.zeros((3, design.shape[1])), np.eye(3)]])
    *_, terms, spread = least_squares(linalg.block_diag(covariance, np.eye(3)), padded, np.append(y, np.zeros(3)))
    z = terms[-1] / spread[-1, -1] ** 0.5 / np.exp(ln_e)
    joint = level(*least_squares(extended, design, y)) + np.log(2) + stats.norm.logcdf(z)
    cut = spread[0, -1] / spread[-1, -1] ** 0.5 * np.exp(ln_e + stats.norm.logpdf(z) - stats.norm.logcdf(z))
    log_bayes = special.logsumexp(joint) - special.logsumexp(level(*least_squares(covariance, design, y)))
    return log_bayes, terms[0] + special.softmax(joint) @ cut
