"""Compound losses beside `aggregate`, and the cost of a tree by its leaves."""

import argparse
import contextlib
import itertools
import resource
import subprocess
import sys
import time
import timeit
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxrisk as rk
from jaxrisk import copulas, margins
from jaxrisk.measures.tail import var_and_tvar

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.aggregation.test_trees import balanced, gamma_figures
from tests.margins.insurance_cases import CASES, compound

PROGRAMS = {
    "po10_gamma2": "10 claims sev 1000 * gamma 2",
    "po100000_gamma2": "100000 claims sev 1 * gamma 2",
    "po100_ln2": "100 claims sev 1 * lognorm 2",
    "po1000_ln2": "1000 claims sev 1 * lognorm 2",
    "po10_lomax1.5": "10 claims sev 1 * lomax 1.5",
    "layer_lomax": "100 claims 200 xs 50 sev 10 * lomax 1.5 !",
}


def best_time(function, repeats):
    return min(timeit.repeat(function, number=1, repeat=repeats))


def smallest_grid(case, level, exact):
    """The least log2 of the nodes, up to 20, that is right to 1e-6, or else the best there."""
    from aggregate import build

    law = build(f"agg A {PROGRAMS[case]} poisson", update=False)

    def run(log2, reach):
        law.update(log2=log2, bs=reach * exact[0] / 2**log2, padding=1, normalize=False)
        return np.array([law.q(level), law.tvar(level)])

    tried = []
    for grid in itertools.product(range(14, 21), (1.37, 2.9, 23.0)):
        with contextlib.suppress(IndexError, ValueError):  # a grid too coarse for any claim
            tried.append((np.nan_to_num(np.abs(run(*grid) / exact - 1).max(), nan=np.inf), grid))
        if tried and tried[-1][0] < 1e-6:
            break
    error, grid = min(tried)
    return grid[0], error, best_time(lambda: run(*grid), 2)


def against_aggregate():
    print("| Case | Our error | Our ms | Their grid | Their error | Their ms | Times |")
    for case in PROGRAMS:
        row, ours = CASES[case], jax.jit(var_and_tvar)
        total, level = compound(row), float(row["level"])
        exact = np.array([row["var"], row["tvar"]], float)
        error = np.abs(np.array(ours(total, level)) / exact - 1).max()
        seconds = best_time(lambda: jax.block_until_ready(ours(total, level)), 10)  # noqa: B023
        with warnings.catch_warnings(action="ignore"):
            log2, their_error, theirs = smallest_grid(case, level, exact)
        cells = (
            f"{error:.0e} | {1e3 * seconds:.0f} | 2^{log2} | {their_error:.0e} | {1e3 * theirs:.0f}"
        )
        print(f"| {case} | {cells} | {theirs / seconds:.0f} |", flush=True)


def once(work):
    """Prints the error, if that is known, and the peak memory."""
    error = np.nan
    if work == "pair":
        risks = [margins.LogNormal(0.0, 1.0), margins.Gamma(2.0, 1.5)]
        total = rk.Sum(rk.Joint(copulas.Clayton(2.0), risks))
    elif work in CASES:
        total = compound(CASES[work])
    else:
        shapes = np.linspace(0.5, 3, int(work))
        total, exact = balanced([*map(margins.Gamma, shapes)]), gamma_figures(shapes.sum(), 0.99)
        shares = rk.allocate(total, 0.99, leaves=True) / (shapes / shapes.sum() * exact[1])
        error = np.abs(np.append(shares, rk.value_at_risk(total, 0.99) / exact[0]) - 1).max()
    if not work.isdigit():
        rk.value_at_risk(total, 0.99), rk.tvar(total, 0.99), jax.grad(rk.value_at_risk)(total, 0.99)
    print(f"{error:.0e} | {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--once", help="one first answer: pair, a case, or a number of leaves")
    parser.add_argument(
        "--first", nargs="*", default=["pair", "po100_ln2", "layer_lomax", "16", "160"]
    )
    parser.add_argument("--no-peer", action="store_true")
    arguments = parser.parse_args()
    rk.enable_x64()
    if arguments.once:
        return once(arguments.once)
    print("| New process | Error | Peak MB | Seconds |")
    for work in arguments.first:
        start = time.perf_counter()
        found = subprocess.check_output([sys.executable, __file__, "--once", work], text=True)
        print(f"| {work} | {found.strip()} | {time.perf_counter() - start:.1f} |", flush=True)
    if not arguments.no_peer:  # last, since a new process inherits this one's peak memory
        against_aggregate()


if __name__ == "__main__":
    main()
