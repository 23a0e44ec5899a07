"""A pulsar's noise in enterprise, under emcee, with the parts and the priors that raybrake is given."""

import logging
import types
from typing import Any

import numpy as np
from scipy import linalg

import raybrake
from raybrake.physics.units import YEAR
from raybrake.probability.densities import mixture_quantiles
from raybrake.pulsar_noise.state_space.observed import Observed

LEVELS = np.array([0.05, 0.5, 0.95])
WARM_UP = 150
# Edges of the frequency bins, in cycles for each span. The usual ones start at 1/T, and so understate the error on n.
# A steep law needs narrow bins at its slow end, or that error is overstated.
EDGES = np.append(np.geomspace(0.02, 3, 28)[:-1], np.arange(3, 28.5, 0.4))
# A shallow law has much of its power at high frequencies. Without them the steep law is found too steep.
FAR_EDGES = np.concatenate([EDGES[EDGES < 10], np.arange(10.2, 80, 0.75)])
DM_EDGES = np.append([0.1, 0.25], np.arange(0.5, 31, 0.6))


def _power(f: np.ndarray, span: float, ln_amplitude: float, slope: float, corner: float) -> np.ndarray:
    """In s²/Hz. The amplitude is its root at 1/(3 yr)."""
    return np.exp(2 * ln_amplitude) * ((f**2 + (corner / span) ** 2) * (3 * YEAR) ** 2) ** (-slope / 2)


def _timing_matrix(pulsar: Observed) -> np.ndarray:
    """The cubic term is first."""
    columns = [*np.vander(pulsar.t / pulsar.span, 4).T, *pulsar.model.design]
    if not (pulsar.model.has_position or pulsar.model.is_barycentric):
        columns += [wave(2 * np.pi * pulsar.t / YEAR) for wave in (np.sin, np.cos)]
    return np.column_stack([column for column in columns if column.any()])


class Peer:
    """`priors` must fix the corner, and make the shallow law and the DM each certain or absent."""

    def __init__(self, pulsar: Observed, priors: raybrake.Priors) -> None:
        logging.getLogger("enterprise").setLevel(logging.ERROR)
        from enterprise.signals import gp_signals, signal_base

        self.pulsar, self.priors = pulsar, priors
        self.ln_power_over_chi = np.log(2 / pulsar.nu**2 * (3 * YEAR / 2 / np.pi) ** 6) / 2
        data = types.SimpleNamespace(name="psr", toas=pulsar.t, toaerrs=pulsar.residuals.error, flags={})
        data.residuals, data.Mmat, data.sort_data = -pulsar.residuals.residual, _timing_matrix(pulsar), lambda: None
        data.freqs, data.backend_flags = pulsar.model.frequency, pulsar.backend.astype(str)
        signals = gp_signals.TimingModel() + self._white() + self._red()
        self.model = signal_base.PTA([(signals + self._dispersion() if priors.p_dm else signals)(data)])

    def _white(self) -> Any:
        from enterprise.signals import parameter, selections, white_signals

        each = selections.Selection(selections.by_backend)
        white = white_signals.MeasurementNoise(efac=parameter.Uniform(self.priors.efac_min, 20), selection=each)
        if self.priors.fit_jitter:
            white += white_signals.EcorrKernelNoise(log10_ecorr=parameter.Uniform(-8.5, -5), selection=each)
        return white

    def _red(self) -> Any:
        from enterprise.signals import gp_signals, parameter

        span, priors, offset = self.pulsar.span, self.priors, self.ln_power_over_chi
        edges = FAR_EDGES if priors.p_shallow else EDGES

        @parameter.function
        def spectrum(
            f: np.ndarray, ln_chi: float = 0, slope: float = 0, ln_ratio: float = -99, shallow: float = 2
        ) -> Any:
            ln_chi = ln_chi - np.log1p(np.exp(2 * ln_ratio)) / 2  # χ is the power of both laws
            power = _power(f, span, ln_chi + offset, slope, priors.corner_min)
            return (power + _power(f, span, ln_chi + offset + ln_ratio, shallow, 0.1)) * np.diff(edges).repeat(2) / span

        free = {"ln_chi": parameter.Uniform(-69, -23), "slope": parameter.Uniform(*priors.main_slopes)}
        if priors.p_shallow:
            free |= {"ln_ratio": parameter.Uniform(-9, 9), "shallow": parameter.Uniform(1, 3)}
        return gp_signals.FourierBasisGP(spectrum(**free), modes=(edges[1:] + edges[:-1]) / 2 / span, name="red")

    def _dispersion(self) -> Any:
        from enterprise.signals import gp_bases, gp_signals, parameter

        span = self.pulsar.span

        @parameter.function
        def spectrum(f: np.ndarray, ln_amplitude: float = 0, slope: float = 0) -> Any:
            return _power(f, span, ln_amplitude, slope, 0.2) * np.diff(DM_EDGES).repeat(2) / span

        basis = gp_bases.createfourierdesignmatrix_dm(modes=(DM_EDGES[1:] + DM_EDGES[:-1]) / 2 / span)
        prior = spectrum(ln_amplitude=parameter.Uniform(-12, 2), slope=parameter.Uniform(1, 5))
        return gp_signals.BasisGP(prior, basis, name="dm")

    def _log_posterior(self, x: np.ndarray) -> float:
        with np.errstate(divide="ignore"):  # enterprise takes the log of a prior's zero
            if not np.isfinite(self.model.get_lnprior(x)):
                return -np.inf
        values, priors = self.model.map_params(x), self.priors
        total = priors.log_chi_density(np.array(values["psr_red_ln_chi"]))
        total += priors.log_slope_density(np.array(values["psr_red_slope"]))
        if priors.p_shallow:
            total -= ((values["psr_red_ln_ratio"] + 2 * np.log(max(9 * YEAR / self.pulsar.span, 1))) / 1.2) ** 2 / 2
        ln_efac = np.log([value for name, value in values.items() if name.endswith("efac")])
        return self.model.get_lnlikelihood(x) + total - np.sum(ln_efac + (ln_efac / priors.ln_white_sd) ** 2 / 2)

    def sample(self, ln_chi: float, slope: float, effective: int) -> np.ndarray:
        """Draws that are worth `effective` independent ones. They start near our answer, to need little warm-up."""
        import emcee

        starts = {"efac": (1, 0.05), "ecorr": (-6.8, 0.3), "ln_chi": (ln_chi, 0.3), "red_slope": (slope, 0.05)}
        starts |= {"ln_ratio": (-1, 0.5), "shallow": (2, 0.2), "ln_amplitude": (-5, 0.3), "dm_slope": (2.7, 0.2)}
        centre, spread = np.transpose(
            [next(own for key, own in starts.items() if name.endswith(key)) for name in self.model.param_names]
        )
        walkers = max(16, 2 * centre.size + 2)
        sampler = emcee.EnsembleSampler(walkers, centre.size, self._log_posterior, moves=emcee.moves.DEMove())
        sampler.random_state = np.random.RandomState(0).get_state()
        sampler.run_mcmc(np.random.default_rng(0).normal(centre, spread, (walkers, centre.size)), 4 * WARM_UP)
        while True:
            chain = sampler.get_chain(discard=WARM_UP)
            # Under a very steep law, rounding can put a spike in enterprise's likelihood, which traps a walker.
            chain = chain[:, (chain[-1] != chain[-2 * WARM_UP]).any(axis=1)]
            steps, moving, _ = chain.shape
            if steps * moving >= effective * emcee.autocorr.integrated_time(chain, tol=0).max():
                return chain[::30].reshape(-1, centre.size)
            sampler.run_mcmc(None, 100)

    def index(self, draws: np.ndarray) -> np.ndarray:
        """The 5%, 50% and 95% points of n, from each draw's Gaussian for the cubic term."""
        pulsar, terms = self.pulsar, []
        basis, cubic = self.model.get_basis(self.model.map_params(draws[0]))[0], (pulsar.t / pulsar.span) ** 3
        column = int(np.argmax(abs(cubic @ basis) / np.linalg.norm(basis, axis=0)))
        scale = 6 * pulsar.nu**2 / pulsar.span**3 / pulsar.nudot**2 * (cubic @ basis[:, column]) / (cubic @ cubic)
        for values in map(self.model.map_params, draws):
            precision = self.model.get_TNT(values)[0] + np.diag(self.model.get_phiinv(values)[0])
            spread = linalg.cho_solve(linalg.cho_factor(precision), np.eye(len(precision))[column])
            terms.append((scale * spread @ self.model.get_TNr(values)[0], abs(scale) * spread[column] ** 0.5))
        mean, sd = np.transpose(terms)
        measured = pulsar.nuddot * pulsar.nu / pulsar.nudot**2
        return mixture_quantiles(LEVELS, np.full(mean.size, 1 / mean.size), mean + measured, sd)
