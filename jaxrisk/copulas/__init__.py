"""Copula families: the dependence between risks, apart from their margins."""

from jaxrisk.copulas.algebraic import AMH, FGM, Plackett
from jaxrisk.copulas.clayton import Clayton
from jaxrisk.copulas.correlation import nearest_correlation
from jaxrisk.copulas.custom import Custom
from jaxrisk.copulas.extreme_value import Galambos, HuslerReiss
from jaxrisk.copulas.frank import Frank
from jaxrisk.copulas.gaussian import Gaussian
from jaxrisk.copulas.gumbel import Gumbel
from jaxrisk.copulas.joe import Joe
from jaxrisk.copulas.kumaraswamy import KumaraswamyI, KumaraswamyII
from jaxrisk.copulas.limits import Comonotone, Countermonotone, Independence, WorstCase
from jaxrisk.copulas.mixture import Mixture
from jaxrisk.copulas.rotated import Rotated
from jaxrisk.copulas.student import StudentT
from jaxrisk.copulas.two_parameter import BB1, BB7
from jaxrisk.copulas.vine import Vine

__all__ = [
    "AMH",
    "BB1",
    "BB7",
    "FGM",
    "Clayton",
    "Comonotone",
    "Countermonotone",
    "Custom",
    "Frank",
    "Galambos",
    "Gaussian",
    "Gumbel",
    "HuslerReiss",
    "Independence",
    "Joe",
    "KumaraswamyI",
    "KumaraswamyII",
    "Mixture",
    "Plackett",
    "Rotated",
    "StudentT",
    "Vine",
    "WorstCase",
    "nearest_correlation",
]
