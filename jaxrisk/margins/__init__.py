"""Distributions of single losses. Each is a `Risk`."""

from jaxrisk.margins.bounded import Beta, Kumaraswamy, Triangular, Uniform
from jaxrisk.margins.custom import Custom
from jaxrisk.margins.discrete import Discrete, Empirical
from jaxrisk.margins.heavy import Burr, GeneralizedPareto, Lomax, Pareto
from jaxrisk.margins.layer import Layer
from jaxrisk.margins.light import Exponential, Gamma, Weibull
from jaxrisk.margins.mixture import Mixture
from jaxrisk.margins.normal import LogNormal, Normal
from jaxrisk.margins.spliced import Spliced
from jaxrisk.margins.student import SkewT, StudentT

__all__ = [
    "Beta",
    "Burr",
    "Custom",
    "Discrete",
    "Empirical",
    "Exponential",
    "Gamma",
    "GeneralizedPareto",
    "Kumaraswamy",
    "Layer",
    "LogNormal",
    "Lomax",
    "Mixture",
    "Normal",
    "Pareto",
    "SkewT",
    "Spliced",
    "StudentT",
    "Triangular",
    "Uniform",
    "Weibull",
]
