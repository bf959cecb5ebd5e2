"""The levels that a copula is fitted to, and how they are made from data."""

import abc
import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxrisk.fitting.copulas.ranks import PseudoObservations, rank_correction, ranked
from jaxrisk.fitting.copulas.starts import rank_correlations
from jaxrisk.fitting.data import Values, check_rows, check_varies
from jaxrisk.fitting.estimator import Estimator
from jaxrisk.fitting.inference import uncertainty
from jaxrisk.fitting.result import Fit
from jaxrisk.numerics.parameters import is_traced


@dataclasses.dataclass(frozen=True)
class Sample:
    """Levels to fit a copula to. They are the `ranks` of the data, or else the data themselves."""

    owner: str
    names: tuple[str, ...]
    data: Values
    weights: Values
    levels: PseudoObservations
    method: str
    ranks: bool
    by_tau: bool = False
    ties: str = "censor"
    is_plain: bool = True
    wanted: float = -np.inf  # the log-likelihood below which a fit is of no interest

    def again(self, data: Values, weights: Values) -> "Sample":
        """The levels of other data."""
        return sample_of(self.owner, self.names, data, weights, self.ranks, self.ties, self.by_tau)

    def correction(self) -> uncertainty.Correction | None:
        """For the error that the levels have from being estimated."""
        return rank_correction(self.levels, self.weights) if self.ranks else None

    def on_ranks(self, data: np.ndarray) -> "Sample":
        return sample_of(
            self.owner, self.names, data, np.ones(len(data)), True, self.ties, self.by_tau
        )

    def rank_correlations(self) -> Values:
        """Spearman's matrix, once it is clear that the columns can have a copula with a density."""
        middle, weights, names = self.levels.middle, self.weights, self.names
        if is_traced(middle, weights):
            return rank_correlations(middle, weights)
        used = slice(None) if weights.all() else weights > 0
        check_rows(self.owner, len(weights[used]), 3, "a copula")
        for name, column in zip(names, self.data[used].T, strict=True):
            check_varies(self.owner, name, column)
        spearman = rank_correlations(middle, weights)
        if np.count_nonzero(perfect := abs(spearman) > 1 - 1e-14) > len(names):
            i, j = np.argwhere(np.triu(perfect, 1))[0]
            how, limit = ("identical", "Co") if spearman[i, j] > 0 else ("opposite", "Counter")
            raise ValueError(
                f"{self.owner}: {names[i]} and {names[j]} have {how} ranks, which no copula with "
                f"a density can fit; leave one out, or use copulas.{limit}monotone()"
            )
        return spearman


def sample_of(
    owner: str,
    names: tuple[str, ...],
    data: Values,
    weights: Values,
    ranks: bool,
    ties: str,
    by_tau: bool = False,
) -> Sample:
    if ranks:
        levels = ranked(data, weights, censor_atoms=ties == "censor")
    elif is_traced(data):
        inside = jnp.where((data > 0) & (data < 1), data, jnp.nan)
        levels = PseudoObservations(inside, 1 - inside, inside)
    elif data.min() > 0 and data.max() < 1:
        levels = PseudoObservations(data, 1 - data, data)
    else:
        outside = data[(data <= 0) | (data >= 1)][0]
        raise ValueError(f"{owner}: with ranks=False data must lie in (0, 1), got {outside:g}")
    method = "inversion of tau" if by_tau else f"maximum {'pseudo-' * bool(ranks)}likelihood"
    return Sample(owner, names, data, weights, levels, method, bool(ranks), by_tau, ties)


class SampleEstimator(Estimator):
    """That of a copula, which fits other data by making their levels in the same way."""

    sample: Sample

    @property
    def data(self) -> Values:
        return self.sample.data

    @property
    def weights(self) -> Values:
        return self.sample.weights

    @property
    def is_plain(self) -> bool:
        return self.sample.is_plain

    @abc.abstractmethod
    def fit(self, sample: Sample) -> Fit: ...

    def refit(self, data: Values, weights: Values) -> Fit:
        return self.fit(self.sample.again(data, weights))

    def on_ranks(self, data: np.ndarray) -> Fit:
        return self.fit(self.sample.on_ranks(data))
