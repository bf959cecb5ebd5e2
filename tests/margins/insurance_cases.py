"""The reference tables of compound losses, as models."""

import csv
from pathlib import Path

import numpy as np

from jaxrisk import margins as m

COUNTS = {"poisson": m.Poisson, "negative_binomial": m.NegativeBinomial, "binomial": m.Binomial}
CLAIMS = {
    "gamma": m.Gamma,
    "lattice": m.Discrete,
    "lognormal": m.LogNormal,
    "lomax": m.Lomax,
    "pareto": m.Pareto,
}


def rows(name):
    with open(Path(__file__).parents[1] / "reference" / "compound" / f"{name}.csv") as file:
        return list(csv.DictReader(file))


def numbers(text):
    return np.array(text.split("|") if text else [], float)


def parts(row):
    def built(families, key):
        given = [numbers(each.split("=")[1]) for each in row[f"{key}_parameters"].split(";")]
        return families[row[key]](*map(np.squeeze, given))

    return built(COUNTS, "frequency"), built(CLAIMS, "severity")


def compound(row):
    frequency, severity = parts(row)
    if row["limit"] != "inf":
        severity = m.Layer(severity, float(row["attachment"]), float(row["limit"]))
    return m.Compound(frequency, severity)


CASES = {row["case"]: row for row in rows("compound")}
