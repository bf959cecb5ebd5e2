"""Rockafellar and Uryasev's primal linear program on every row, as an independent reference."""

import numpy as np
from scipy import optimize, sparse


def plain_program(
    table, level, probs=None, bounds=(0, 1), mean_loss=None, constraints=(), **trading
):
    """scipy's result. Its variables are the weights, their absolute changes, VaR and the excesses.

    `trading` may hold `current` and `turnover`. Everything goes by position.
    """
    rows, risks = table.shape
    probs = np.full(rows, 1 / rows) if probs is None else probs
    each, zero = np.eye(risks), np.zeros(risks)
    limits = []
    for coefficients, low, high in [*constraints, (probs @ table, None, mean_loss)]:
        limits += [np.r_[coefficients, zero, high]] if high is not None else []
        limits += [-np.r_[coefficients, zero, low]] if low is not None else []
    if trading:
        current = np.asarray(trading["current"], float)
        limits += [*np.c_[each, -each, current], *np.c_[-each, -each, -current]]
        limits += [np.r_[zero, zero + 1, trading["turnover"]]]
    limits = np.reshape(limits, (-1, 2 * risks + 1))
    excesses = sparse.hstack([table, 0 * table, -np.ones((rows, 1)), -sparse.eye(rows)])
    others = sparse.hstack([limits[:, :-1], sparse.csr_matrix((len(limits), 1 + rows))])
    return optimize.linprog(
        np.r_[zero, zero, 1, probs / (1 - level)],
        sparse.vstack([excesses, others]),
        np.r_[np.zeros(rows), limits[:, -1]],
        np.r_[zero + 1, zero, np.zeros(1 + rows)][None],
        [1],
        [bounds] * risks + [(0, None)] * risks + [(None, None)] + [(0, None)] * rows,
    )
