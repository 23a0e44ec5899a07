"""From draws of the parts' parameters to nodes: each is spread over a lattice in χ, with and without a new glitch.

Each node is a Gaussian in ν̈ with a weight. The weights hold no prior on the main law's amplitude or slope, so that a
fixed prior or one that is learned from the population can be put on them afterwards. The lattice reaches every χ that
the data allow, so a steep law that they cannot see is as strong as that prior says.
"""

import math

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.probability.densities import mixture_quantiles
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.indices import BETWEEN, NoiseNodes
from raybrake.pulsar_noise.spectral.branches import Branch, Branches
from raybrake.pulsar_noise.spectral.glitch_search import Trials, search
from raybrake.pulsar_noise.spectral.lines import Modes, along, amplitude_range, find_modes, targets_along
from raybrake.pulsar_noise.spectral.main_law import LN_CHI, MAIN, SLOPE
from raybrake.pulsar_noise.spectral.peak import UNEXPLAINED
from raybrake.pulsar_noise.spectral.targets import NUDDOT

_NEGLIGIBLE = 22.0  # in ln L. A far tail matters where the population rules out the pulsar's own best n
_LINES, _FEWEST_LINES = 32, 3  # draws of a branch that has all the probability: they place n's ends to about 3%
_ABOUT_THE_ENDS = np.array([0.035, 0.065, 0.935, 0.965])
_LONG_TAIL, _MORE_LINES = 0.5, 4  # where those points lie so many widths apart, so many times the draws are taken
_MOST_ODDS = 4.0  # of one more glitch in one draw, over the median of the draws'
_MANY_MODES = 0.15  # of the degrees of freedom
# Where red noise swamps the white, the data fix χ = r e whatever r is. A χ this far past its bound is moved inside.
_PAST_THE_BOUND = 1.0
_SCOUTING_STEP = 1.0  # in ln r
# The step in ln χ, for up to so many modes that are mostly red. The posterior of ln χ is 1/√(2 modes) wide.
_LN_CHI_STEPS = ((6, 0.5), (25, 0.25), (math.inf, 0.125))


def _red_modes(branch: Branch) -> float:
    """How many modes the main law dominates at the peak."""
    peak = branch.peak
    if (modes := find_modes(peak.noise, peak.values)) is None:
        return 0.0
    line = along(modes, peak.values[MAIN][:, LN_CHI] - peak.noise.stage.ln_e)
    return float(((1 - line.kept) ** 2).sum())


def lattice_step(branches: Branches) -> float:
    red_modes = _red_modes(branches.likeliest)
    return next(step for most, step in _LN_CHI_STEPS if red_modes < most)


def _scales(branch: Branch) -> Floats:
    """Offsets of ln e from its mean, with their log shares: the three-point Gauss–Hermite rule.

    χ = r e, so the uncertainty of ln e, 1/√(2 dof), is part of χ's. It matters where many of the modes are red.
    """
    dof = branch.peak.noise.projection.dof
    if _red_modes(branch) < _MANY_MODES * dof:
        return np.zeros((1, 2))
    return np.column_stack([np.array([-1, 0, 1]) * math.sqrt(3 / (2 * dof)), np.log([1 / 6, 2 / 3, 1 / 6])])


class _Lattice:
    """For one branch. `trials` are those of one more glitch, if that is summed over."""

    def __init__(self, branch: Branch, step: float, trials: Trials | None, priors: Priors) -> None:
        self.step, self.trials, self.priors = step, trials, priors
        self.ln_e, self.scales = branch.peak.ln_e, _scales(branch)
        self.lowest = math.log(priors.chi_min)
        self.highest = math.log(priors.chi_max)

    def _window(self, modes: Modes) -> tuple[float, float]:
        """The range of ln r that is not negligible, from a coarse pass. It is open below if no main law is needed."""
        ln_r = np.arange(*amplitude_range(modes), _SCOUTING_STEP)
        level = along(modes, ln_r).log_likelihood
        if self.trials and (too_quiet := int((level > level.max() - _NEGLIGIBLE / 2).argmax())):
            quiet = slice(max(too_quiet - 4, 0), too_quiet)  # a glitch that allows still less noise is beyond doubt
            glitch = search(self.trials, modes, along(modes, ln_r[quiet]))
            level[quiet] += np.logaddexp(0, glitch.log_bayes + self.trials.log_odds)
            if level[quiet.start] >= level.max() - _NEGLIGIBLE:
                level[: quiet.start] = level[quiet.start]
        inside = np.flatnonzero(level >= level.max() - _NEGLIGIBLE)
        return ln_r[inside[0]] - _SCOUTING_STEP if inside[0] else -math.inf, ln_r[inside[-1]] + _SCOUTING_STEP

    def _amplitudes(self, modes: Modes) -> Floats:
        """Values of ln r that put ln χ in the middles of equal cells from chi_min up, if e is as it was settled."""
        low, high = self._window(modes)
        origin = self.lowest + self.step / 2 - self.ln_e
        first = math.floor((max(low, origin - 2) - origin) / self.step)
        return origin + self.step * np.arange(first, math.ceil((min(high, self.highest + 5) - origin) / self.step) + 1)

    def nodes(self, modes: Modes, slope: float) -> NoiseNodes | None:
        """One draw's nodes. Under the fixed prior, those without one more glitch weigh one in all."""
        if not (ln_r := self._amplitudes(modes)).size:
            return None
        # Amplitudes too faint to matter all share the values of the first that does.
        faint = min(max(int(np.searchsorted(ln_r, amplitude_range(modes)[0])) - 1, 0), ln_r.size - 1)
        line = along(modes, ln_r[faint:])
        rows = np.maximum(np.arange(ln_r.size) - faint, 0)
        rows = rows.repeat(len(self.scales))
        ln_r = ln_r.repeat(len(self.scales))
        targets, unit_covariance = targets_along(modes, line)
        nuddot, unit_variance = targets[:, NUDDOT], unit_covariance[:, NUDDOT, NUDDOT]
        level = line.log_likelihood
        ln_e = line.ln_e
        variance = unit_variance * np.exp(2 * line.ln_e)
        if self.trials:
            glitch = search(self.trials, modes, line)
            level = np.append(level, level + glitch.log_bayes + self.trials.log_odds)
            ln_e = np.append(ln_e, np.log(glitch.e2) / 2)
            nuddot = np.append(nuddot, nuddot + glitch.shift)
            variance = np.append(variance, unit_variance * glitch.e2 + glitch.variance)
            rows = np.append(rows, rows + line.ln_r.size)
            ln_r = np.tile(ln_r, 2)
        ln_scale, log_share = np.tile(self.scales, (rows.size // len(self.scales), 1)).T
        ln_chi = self.lowest + self.step * (np.floor((ln_r + ln_e[rows] + ln_scale - self.lowest) / self.step) + 0.5)
        if self.highest <= ln_chi.min() < self.highest + _PAST_THE_BOUND:
            ln_chi -= self.step * math.ceil((ln_chi.min() - self.highest) / self.step + 0.01)
        nodes = NoiseNodes.of_one_index(
            ln_chi=ln_chi,
            slope=np.full(rows.size, slope),
            log_weight=level[rows] + log_share,
            nuddot=nuddot[rows],
            variance=variance[rows] * np.exp(2 * ln_scale),
            with_glitch=rows >= line.ln_r.size,
        ).take((self.lowest < ln_chi) & (ln_chi < self.highest))
        total = np.logaddexp.reduce(nodes.log_posterior(self.priors)[~nodes.with_glitch], initial=-np.inf)
        return nodes.scaled(-total) if np.isfinite(total) else None


def _with_glitch_odds_capped(draws: list[NoiseNodes], priors: Priors) -> NoiseNodes:
    """Truncated importance weights for one more glitch, with its total probability unchanged.

    The noise was drawn without that glitch. A rare draw may favour it so much that it would stand for all the rest.
    """
    nodes, draw = NoiseNodes.join(draws), np.arange(len(draws)).repeat([each.ln_chi.size for each in draws])
    log_masses = np.full((2, len(draws)), -1e4)
    np.logaddexp.at(log_masses, (nodes.with_glitch.astype(int), draw), nodes.log_posterior(priors))
    without, with_one = log_masses
    log_odds = with_one - without
    cuts = np.minimum(np.median(log_odds) + math.log(_MOST_ODDS) - log_odds, 0.0)
    cuts += np.logaddexp.reduce(with_one) - np.logaddexp.reduce(with_one + cuts)
    return nodes._replace(log_weight=nodes.log_weight + cuts[draw] * nodes.with_glitch)


def _spread(
    branches: Branches, lines: int, span: float, step: float, trials: Trials | None, priors: Priors
) -> NoiseNodes:
    found = []
    for branch in branches.each:
        noise = branch.peak.noise
        count = max(round(lines * math.sqrt(branch.share)), _FEWEST_LINES)
        lattice = _Lattice(branch, step, None if trials is None else trials.seen_by(noise.projection), priors)
        rows, shares = branch.weighted_representatives(count, span)
        drawn = noise.values(branch.sample.z[rows])
        for k, share in enumerate(shares):
            values = {name: own[[k]] for name, own in drawn.items()}
            modes = find_modes(noise, values)
            if modes is not None and (nodes := lattice.nodes(modes, values[MAIN][0, SLOPE])) is not None:
                found.append(nodes.scaled(math.log(branch.share * share + 1e-300)))
    if not found:
        raise InputError(UNEXPLAINED)
    return NoiseNodes.join(found) if trials is None else _with_glitch_odds_capped(found, priors)


def _ends_in_a_long_tail(nodes: NoiseNodes, priors: Priors) -> bool:
    """Then a small error in the tail's probability moves an end of the 90% interval a long way."""
    weights, sd = special.softmax(nodes.log_posterior(priors)), np.sqrt(nodes.variance[:, BETWEEN])
    below, between, above = np.diff(mixture_quantiles(_ABOUT_THE_ENDS, weights, nodes.nuddot[:, BETWEEN], sd))
    return bool(max(below, above) > _LONG_TAIL * between)


def spread_over_chi(branches: Branches, span: float, step: float, trials: Trials | None, priors: Priors) -> NoiseNodes:
    """The nodes of all branches. Under the fixed prior, those without one more glitch weigh one in all."""
    nodes = _spread(branches, _LINES, span, step, trials, priors)
    if _ends_in_a_long_tail(nodes, priors):
        return _spread(branches, _MORE_LINES * _LINES, span, step, trials, priors)
    return nodes
