"""The plots. Each draws on the matplotlib axes `ax`, or on new ones, and returns them."""

from jaxrisk.plot.data import exceedances, mean_excess, qq, ranks, tail, threshold_stability
from jaxrisk.plot.models import allocation, dependence, frontier, tornado, var_against_tau, vine

__all__ = [
    "allocation",
    "dependence",
    "exceedances",
    "frontier",
    "mean_excess",
    "qq",
    "ranks",
    "tail",
    "threshold_stability",
    "tornado",
    "var_against_tau",
    "vine",
]
