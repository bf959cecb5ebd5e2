"""What a family of margins is given, and gives back, when it is fitted."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jax import Array


class Sample(NamedTuple):
    """Losses, with `shares` that add up to one. `xp` is NumPy, or `jax.numpy` under tracing."""

    x: Any
    shares: Any
    fixed: Mapping[str, Any]
    is_censored: bool
    xp: Any

    def moments(self, logs: bool = False) -> tuple[Any, Any]:
        """The mean and the standard deviation of the losses, or of their logarithms."""
        values = self.xp.log(self.x) if logs else self.x
        mean = self.shares @ values
        return mean, self.xp.sqrt(self.shares @ (values - mean) ** 2)

    def typical(self, sizes: Any) -> Any:
        """The median, or the mean if most are zero."""
        median = self.xp.median(sizes)
        return self.xp.where(median > 0, median, self.shares @ sizes)


class Factor(NamedTuple):
    """On these `rows` a log-likelihood has the term `function(part, x)`, for a part of a model."""

    part: Any
    function: Callable[[Any, Array], Array]
    x: Any
    rows: Any


def log_density(risk: Any, x: Array) -> Array:
    return risk._logpdf(x)


def log_survival(risk: Any, x: Array) -> Array:
    return risk._tails_before(x).flip().log()
