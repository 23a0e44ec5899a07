"""The spectral likelihood the slow way: a full covariance matrix at each point of a grid or of a Markov chain."""

import numpy as np
from scipy import linalg, optimize, special, stats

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
    """Columns of weight, slope, ln χ, and n's mean and deviation, for the middle corner. The ratio is χ/e."""
    t, nu, design = residuals.t, row["nu_hz"], spin_and_position(residuals.t)
    ln_e, to_index = (
        np.arange(np.log(priors.efac_min) + 0.015, 1.5, 0.03),
        6 * nu**2 / np.ptp(t) ** 3 / row["nudot_hz_s"] ** 2,
    )
    corners, rows = priors.corner_min * (priors.corner_max / priors.corner_min) ** np.array([0.5]), []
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


def quantiles(weights, mean, sd, levels):
    """Of a mixture of Gaussians."""
    reach = 50 * (abs(mean) + sd)[weights > 1e-6].max()
    return np.array(
        [optimize.brentq(lambda n, p=p: weights @ stats.norm.cdf(n, mean, sd) - p, -reach, reach) for p in levels]
    )


def index_given(row, residuals, covariance):
    """ln L, and the mean and standard deviation of n."""
    t = residuals.t
    log_det, misfit, terms, spread = least_squares(covariance, spin_and_position(t), -residuals.residual)
    to_index = 6 * row["nu_hz"] ** 2 / np.ptp(t) ** 3 / row["nudot_hz_s"] ** 2
    return -(log_det + misfit) / 2, row["n_meas"] + terms[0] * to_index, spread[0, 0] ** 0.5 * to_index


def given_the_rest(row, residuals, others):
    """The weights, means and standard deviations of n under one power law, with all the other noise known."""
    t, rows = residuals.t, []
    root = linalg.cholesky(others, lower=True)
    design, y = (
        linalg.solve_triangular(root, each, lower=True) for each in (spin_and_position(t), -residuals.residual)
    )
    to_index = 6 * row["nu_hz"] ** 2 / np.ptp(t) ** 3 / row["nudot_hz_s"] ** 2
    for slope in np.arange(1.25, 9, 0.5):
        for corner in (0.025, 0.067, 0.18):
            half = linalg.solve_triangular(root, red_covariance(t, row["nu_hz"], slope, corner), lower=True)
            values, vectors = np.linalg.eigh(linalg.solve_triangular(root, half.T, lower=True))
            turned, data = vectors.T @ design, vectors.T @ y
            for log_chi in np.arange(-25, np.log10(1e13 / values[-1]) / 2, 0.1):  # up to what a double resolves
                weight = 1 / (1 + 100**log_chi * np.maximum(values, 0))
                spread = np.linalg.inv(turned.T * weight @ turned)
                terms = spread @ (turned.T * weight) @ data
                level = np.log(weight).sum() + np.linalg.slogdet(spread)[1] - weight @ (data - turned @ terms) ** 2
                level -= ((log_chi + 19.5) / 2) ** 2 + ((slope - 5) / 3) ** 2
                rows.append((level / 2, row["n_meas"] + terms[0] * to_index, spread[0, 0] ** 0.5 * to_index))
    level, mean, sd = np.array(rows).T
    return special.softmax(level), mean, sd


def sample_two_laws(row, residuals, priors, steps, rng):
    """Metropolis over a main law, and a shallow one that is there or not: the weights, means and deviations of n.

    The state holds ln χ, the slope, ln corner, ln e, the shallow law's ln ratio and slope, and a uniform number that
    decides whether it is there.
    """
    t, nu, span = residuals.t, row["nu_hz"], np.ptp(residuals.t)
    cycles = np.append(np.geomspace(1e-3, 2, 60, endpoint=False), np.arange(2, 40, 0.4))
    waves, spin = np.exp(2j * np.pi * np.outer(t / span, cycles)), np.linalg.qr(np.vander(t / span, 3))[0]
    waves -= spin @ (spin.T @ waves)
    waves, pivot = np.hstack([waves.real, waves.imag]), span / (3 * YEAR)
    low = np.array([np.log(priors.chi_min), 3, np.log(priors.corner_min), np.log(priors.efac_min), -9, 1, 0])
    high = np.array([np.log(priors.chi_max), priors.slope_max, np.log(priors.corner_max), 3, 9, 3, 1])

    usual_ratio = -2 * np.log(3 / pivot)

    def law(ln_chi, slope, corner):
        at_pivot = 2 * np.exp(2 * ln_chi) / nu**2 * (3 * YEAR / 2 / np.pi) ** 6
        return at_pivot * ((cycles**2 + corner**2) / pivot**2) ** (-slope / 2) * np.gradient(cycles) / span

    def evaluate(state):
        ln_chi, slope, ln_corner, ln_e, ln_ratio, shallow_slope, presence = state
        if (state < low).any() or (state > high).any():
            return -np.inf, 0, 0
        variances = law(ln_chi, slope, np.exp(ln_corner))
        if presence < priors.p_shallow:
            variances = (variances + law(ln_chi + ln_ratio, shallow_slope, 0.02)) / (1 + np.exp(2 * ln_ratio))
        covariance = np.diag(np.exp(2 * ln_e) * residuals.error**2) + (waves * np.tile(variances, 2)) @ waves.T
        try:
            level, mean, sd = index_given(row, residuals, covariance)
        except linalg.LinAlgError:
            return -np.inf, 0, 0
        z = (
            (ln_chi / np.log(10) - priors.log_chi_mean) / priors.log_chi_sd,
            (slope - priors.slope_mean) / priors.slope_sd,
        )
        return level - np.sum(np.square([*z, ln_e / priors.ln_white_sd, (ln_ratio - usual_ratio) / 1.2])) / 2, mean, sd

    state = max(
        (np.array([ln_chi, 6, low[2], 0, 0, 2, 0.1]) for ln_chi in range(-55, -35)), key=lambda s: evaluate(s)[0]
    )
    current, kept = evaluate(state), []
    for _ in range(steps):
        jump = [0.5, 1.5, 0.1, 0.2, 1.0, 0.7, 0.6] * rng.standard_normal(7) * (rng.random(7) < 0.4) * rng.random()
        if np.log(rng.random()) < (trial := evaluate(state + jump))[0] - current[0]:
            state, current = state + jump, trial
        kept.append(current[1:])
    mean, sd = np.array(kept[steps // 10 :]).T
    return np.full(mean.size, 1 / mean.size), mean, sd
