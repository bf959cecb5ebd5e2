"""Distributions of single losses. Each is a `Risk`."""

from jaxrisk.margins.bounded import Beta, Kumaraswamy, Triangular, Uniform
from jaxrisk.margins.heavy import Burr, GeneralizedPareto, Lomax, Pareto
from jaxrisk.margins.light import Exponential, Gamma, Weibull
from jaxrisk.margins.normal import LogNormal, Normal
from jaxrisk.margins.student import SkewT, StudentT

__all__ = [
    "Beta",
    "Burr",
    "Exponential",
    "Gamma",
    "GeneralizedPareto",
    "Kumaraswamy",
    "LogNormal",
    "Lomax",
    "Normal",
    "Pareto",
    "SkewT",
    "StudentT",
    "Triangular",
    "Uniform",
    "Weibull",
]
