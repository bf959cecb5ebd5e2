"""Models of a series of losses whose variance changes."""

from jaxrisk.volatility.models import EWMA, GARCH, GJR

__all__ = ["EWMA", "GARCH", "GJR"]
