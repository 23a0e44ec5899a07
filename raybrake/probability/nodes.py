"""What every likelihood hands to the engines.

At fixed noise, each pulsar's likelihood is Gaussian in n. A node is one small region of the noise's parameters:

    p(data, noise in the region | n) = exp(log_weight) · N(n; mean, variance).

`log_weight` includes the fixed prior on the noise. A learned prior takes its place without computing a node again,
since each node says which χ and which spectral slope it stands for.

A model may split the index between glitches into a long-term n and a recovery R. A node then sees n + loading · R,
with a loading of 1 for an index between glitches and 0 for a long-term one. A node with glitches may also measure
the part of the index that they repay, which is R. With k = loading − 1 for the errors' correlation,
it is

    N(mean; n + R + k (R − repaid), variance) · N(repaid; R, repaid variance),

and it applies only to pulsars that are recovering.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from pydantic import Field

from raybrake.compiled import Floats, Ints, kernel
from raybrake.files.settings import Settings
from raybrake.inputs.measurements import Measurements
from raybrake.probability.priors import Priors
from raybrake.user_code.loading import UserCode

LN_CHI_STEP = 0.125  # a quarter of the narrowest posterior that summary data allow
_LN_VARIANCE_BIN = 0.4
NO_SLOPE, NO_RECOVERY = np.empty(0), np.empty((0, 3))
LOADING, REPAID, REPAID_VARIANCE = range(3)
BETWEEN_ONLY, LONG_TERM_ONLY = (1.0, 0.0, np.inf), (0.0, 0.0, np.inf)


class Constants(Settings):
    """Var(S)/A, ⟨S⟩/√A, and Var(ν̈ fit)·T/χ². The defaults are those of the Appendix B pulsar."""

    C0: float = Field(0.0654, gt=0)
    C1: float = Field(0.477, gt=0)
    n_variance_factor: float = Field(700 / 429, gt=0)


@kernel
def _leading(rows: Floats, counts: Ints) -> Floats:
    """The first counts[m] values of each row m, end to end."""
    out, filled = np.empty(counts.sum()), 0
    for m in range(counts.size):
        for k in range(counts[m]):
            out[filled + k] = rows[m, k]
        filled += counts[m]
    return out


class Nodes(NamedTuple):
    """Pulsar m owns the nodes from start[m] to start[m + 1], in about the order of their variance.

    Their ln χ lie on a lattice of step[m], and several may share one. `slope` is empty where the likelihood has none.
    `recovery`, shaped (node, 3), is empty where all are indices between glitches.
    """

    start: Ints
    step: Floats
    ln_chi: Floats
    log_weight: Floats
    mean: Floats
    variance: Floats
    slope: Floats = NO_SLOPE
    recovery: Floats = NO_RECOVERY

    @classmethod
    def of_one(cls, step: float, ln_chi: Floats, *values: Floats) -> "Nodes":
        """One pulsar's. `values` are the fields from `log_weight` on."""
        return cls(np.array([0, ln_chi.size]), np.array([step]), ln_chi, *values)

    @classmethod
    def join(cls, pulsars: Sequence["Nodes"]) -> "Nodes":
        if any(each.recovery.size for each in pulsars):
            pulsars = [each if each.recovery.size else each.of_kind(BETWEEN_ONLY) for each in pulsars]
        _, *fields = zip(*pulsars, strict=True)
        counts = np.concatenate([np.diff(each.start) for each in pulsars])
        return cls(np.append(0, counts.cumsum()), *map(np.concatenate, fields))

    @classmethod
    def rectangular(cls, step: float, ln_chi: Floats, log_weight: Floats, mean: Floats, variance: Floats) -> "Nodes":
        """From arrays that broadcast to (pulsar, node). Nodes of no weight at the end of a row are left out."""
        counts = log_weight.shape[1] - (log_weight[:, ::-1] != -np.inf).argmax(axis=1)

        def flat(values: Floats) -> Floats:
            is_whole = values.size == log_weight.size == counts.sum()
            return values.ravel() if is_whole else _leading(np.broadcast_to(values, log_weight.shape), counts)

        fields = map(flat, (ln_chi, log_weight, mean, variance))
        return cls(np.append(0, counts.cumsum()), np.full(counts.size, step), *fields)

    @property
    def pulsars(self) -> int:
        return self.step.size

    @property
    def owner(self) -> Ints:
        """The pulsar of each node."""
        return np.repeat(np.arange(self.pulsars), np.diff(self.start))

    def pulsar(self, m: int) -> "Nodes":
        return Nodes.of_one(self.step[m], *(values[self.start[m] : self.start[m + 1]] for values in self[2:]))

    def in_order(self) -> "Nodes":
        """One pulsar's nodes by variance, and then by mean, so that alike ones are neighbours."""
        order = np.lexsort((self.mean, np.floor(np.log(self.variance) / _LN_VARIANCE_BIN)))
        return Nodes.of_one(self.step[0], *(values[order] if values.size else values for values in self[2:]))

    def repeated(self, log_shares: Floats) -> "Nodes":
        """Each of one pulsar's nodes, once for each of these shares of its weight."""
        copies = Nodes.of_one(self.step[0], *(values.repeat(log_shares.size, axis=0) for values in self[2:]))
        return copies._replace(log_weight=copies.log_weight + np.resize(log_shares, copies.mean.size))

    def of_kind(self, kind: tuple[float, ...]) -> "Nodes":
        return self._replace(recovery=np.tile(kind, (self.mean.size, 1)))

    def take(self, pulsars: Sequence[int]) -> "Nodes":
        return Nodes.join([self.pulsar(m) for m in pulsars])


class Choices(NamedTuple):
    """All that a likelihood is told of a fit. `which_index` is "between" or "long_term".

    If the model `takes_both`, each pulsar gives all that it knows of the two. `quoted_noise` names the law by which
    timing noise is added to quoted errors. `user_likelihood` and `user_part` are a user's code.
    """

    priors: Priors
    constants: Constants = Constants()
    which_index: str = "between"
    takes_both: bool = False
    user_likelihood: UserCode | None = None
    user_part: UserCode | None = None
    quoted_noise: str = "none"


class Likelihood(NamedTuple):
    """With `own_chi_prior` it keeps a prior on χ of its own, without bounds, and none can be learned."""

    tabulate: Callable[[Measurements, Choices], Nodes]
    needs_residuals: bool = False
    has_slope: bool = False
    own_chi_prior: bool = False
    constants: Constants = Constants()
