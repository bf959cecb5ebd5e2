"""Distributions of single losses. Each is a `Risk`."""

from jaxrisk.margins.bounded import Beta, Kumaraswamy, Triangular, Uniform
from jaxrisk.margins.compound import Compound
from jaxrisk.margins.counts import Binomial, NegativeBinomial, Poisson, ZeroModified
from jaxrisk.margins.custom import Custom
from jaxrisk.margins.discrete import Discrete, Empirical
from jaxrisk.margins.heavy import Burr, GeneralizedPareto, Lomax, Pareto
from jaxrisk.margins.layer import Layer, Retained
from jaxrisk.margins.light import Exponential, Gamma, Weibull
from jaxrisk.margins.mixture import Mixture
from jaxrisk.margins.normal import LogNormal, Normal
from jaxrisk.margins.spliced import Spliced
from jaxrisk.margins.student import SkewT, StudentT

__all__ = [
    "Beta",
    "Binomial",
    "Burr",
    "Compound",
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
    "NegativeBinomial",
    "Normal",
    "Pareto",
    "Poisson",
    "Retained",
    "SkewT",
    "Spliced",
    "StudentT",
    "Triangular",
    "Uniform",
    "Weibull",
    "ZeroModified",
]
