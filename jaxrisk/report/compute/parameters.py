"""A model's parameters, one number to a name, and how they move a figure."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxrisk.aggregation.joint import Joint
from jaxrisk.fitting.result import Fit
from jaxrisk.fitting.text import family_name
from jaxrisk.margins import Discrete, Mixture
from jaxrisk.margins.base import Risk
from jaxrisk.measures.explain import Estimate
from jaxrisk.measures.naming import named_parameters
from jaxrisk.report.compute.totals import model_of, own_weights, risks_of
from jaxrisk.report.results import CandidateRow, Figure, Part, Sensitivity

_LONGEST_VECTOR = 16  # a longer one is data rather than assumptions
_RELATIVE_STEP = 0.1


def parts_of(model: Any, names: tuple[str, ...], fit: Fit | None) -> tuple[Part | None, list[Part]]:
    """The copula, if there is one, and the margins."""
    errors = fit.stderr if fit else None
    if not isinstance(model, Joint):
        return None, [_part(names[0], model, errors, fit)]
    nothing = [None] * len(names)
    rows = (model.margins, errors.margins if errors else nothing, fit.margins if fit else nothing)
    copula = _part("Copula", model.copula, errors and errors.copula, fit and fit.copula, names)
    return copula, [_part(*row) for row in zip(names, *rows, strict=True)]


def sensitivities_of(
    total: Risk, names: tuple[str, ...], fit: Fit | None, of_var: Estimate, of_tvar: Estimate
) -> list[Sensitivity]:
    """From estimates of (value, slopes). Weights are no assumptions, so they get a step of 0."""
    model = model_of(total)
    gradients = of_var.value[1], of_tvar.value[1], of_var.error[1], of_tvar.error[1]
    named = named_parameters(model)
    values = _scalars(named)
    stderrs = _scalars(named_parameters(fit.stderr)) if fit else {}
    var, tvar, var_error, tvar_error = (
        _scalars(_keeping_sums(named_parameters(model_of(tree), as_slopes=True), named, index > 1))
        for index, tree in enumerate(gradients)
    )
    labels = _labels(model, values)
    if isinstance(model, Joint):
        for risk, margin in zip(names, risks_of(model), strict=True):
            if _has_zeros(margin):
                own = _scalars(named_parameters(margin))
                for key in own:
                    del labels[f"{risk}.{key}"]
                labels |= {f"{risk}.{k}": f"{risk}.{v}" for k, v in _labels(margin, own).items()}
    found = []
    for name, value in values.items():
        stderr = stderrs.get(name, math.nan)
        step = stderr if fit else _RELATIVE_STEP * abs(value)
        repeats_another = name.endswith("weights[1]") and f"{name[:-3]}[2]" not in values
        step = step if math.isfinite(step) and name in labels and not repeats_another else 0.0
        slopes = Figure(var[name], var_error[name]), Figure(tvar[name], tvar_error[name])
        found.append(Sensitivity(name, labels.get(name, name), value, stderr, step, *slopes))
    measure = "tvar" if np.isfinite(of_tvar.value[0]) else "var"
    found.sort(key=lambda entry: -np.nan_to_num(abs(entry.step * getattr(entry, measure).value)))
    if own_weights(total) is not None:
        table = np.transpose([own_weights(tree) for tree in (total, *gradients)]).tolist()
        for name, (weight, *row) in zip(names, table, strict=True):
            key, slopes = f"{name}.weight", (Figure(*row[0::2]), Figure(*row[1::2]))
            found.append(Sensitivity(key, key, weight, math.nan, 0.0, *slopes))
    return found


def _part(name: str, model: Any, errors: Any, fit: Any, labels: tuple[str, ...] = ()) -> Part:
    values = _scalars(named_parameters(model))
    stderrs = _scalars(named_parameters(errors)) if errors else {}
    parameters = {
        _with_pair_named(key, labels): (value, stderrs.get(key, math.nan))
        for key, value in values.items()
    }
    candidates = [
        CandidateRow(_title(row.name, model), int(row.parameters), float(row.aic), row.reason)
        for row in (fit.candidates if fit else ())
    ]
    family = _title(family_name(model), model)
    return Part(name, family, parameters, _labels(model, parameters), candidates)


def _has_zeros(model: Any) -> bool:
    """Whether it is an atom at 0 mixed with one other law, as fitted to claims with zeros."""
    if not (isinstance(model, Mixture) and len(model.components) == 2):
        return False
    atom = model.components[0]
    return isinstance(atom, Discrete) and atom.values.tolist() == [0]


def _title(family: str, model: Any) -> str:
    return (
        re.sub(r"^Mixture\(Discrete, (.*)\)$", r"\1 with zeros", family)
        if _has_zeros(model)
        else family
    )


def _labels(model: Any, names: Iterable[str]) -> dict[str, str]:
    if not _has_zeros(model):
        return {name: name for name in names}
    other = "components[1]."
    labels = {name: name.removeprefix(other) for name in names if name.startswith(other)}
    return {"weights[0]": "chance_of_zero", **labels}


def _with_pair_named(key: str, labels: tuple[str, ...]) -> str:
    """A copula's parameter as it is called in a joint: "rho[0,1]" becomes "rho[DAX,SMI]"."""
    head, found, pair = key.removeprefix("copula.").partition("rho[")
    if not (found and labels):
        return head + found + pair
    return f"{head}rho[{','.join(labels[int(i)] for i in pair[:-1].split(','))}]"


def _scalars(named: dict[str, Any]) -> dict[str, float]:
    return {
        name if np.ndim(value) == 0 else f"{name}[{index}]": float(entry)
        for name, value in named.items()
        if np.size(value) <= _LONGEST_VECTOR
        for index, entry in enumerate(np.ravel(value))
    }


def _keeping_sums(slopes: dict[str, Any], values: dict[str, Any], is_error: bool) -> dict[str, Any]:
    """Probabilities add up to one, so as one of them rises the others fall in proportion."""
    kept = dict(slopes)
    for name, slope in slopes.items():
        if np.ndim(slope) == 1 and name.rpartition(".")[2] in ("weights", "probs"):
            shares = values[name]
            rest = np.where(shares < 1, 1 - shares, np.nan)
            others = (slope @ shares - slope * shares) / rest
            kept[name] = slope + others if is_error else slope - others
    return kept
