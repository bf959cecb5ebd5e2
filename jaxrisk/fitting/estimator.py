"""How a fit came about, which is what its errors, its bootstrap and its tests need."""

import abc
from typing import Any

import numpy as np

from jaxrisk.fitting.data import Values
from jaxrisk.fitting.inference.uncertainty import Covariance


class Estimator(abc.ABC):
    """The data of a fit with the families that were chosen. It holds no closure, so it pickles."""

    @property
    @abc.abstractmethod
    def data(self) -> Values: ...

    @property
    @abc.abstractmethod
    def weights(self) -> Values:
        """Of the rows."""

    @property
    def is_plain(self) -> bool:
        """Whether the rows are independent draws from the model, as they are."""
        return True

    @abc.abstractmethod
    def refit(self, data: Values, weights: Values) -> Any:
        """The `Fit` of the same families to other rows."""

    @abc.abstractmethod
    def covariance(self) -> Covariance: ...

    def robust_covariance(self) -> Covariance:
        raise TypeError("robust_stderr is for the fits of fit_volatility; use stderr")

    def on_ranks(self, data: np.ndarray) -> Any:
        """For a copula, the `Fit` to the ranks of other data, however this one was made."""
        raise NotImplementedError

    def loglik_at(self, levels: Any) -> float | None:
        """For a copula without one parameterisation, its log-likelihood at other levels."""
        return None
