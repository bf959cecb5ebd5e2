"""The weights of least TVaR on a table: against peers, the first answer, and the plain program.

    python benchmarks/weights.py [peers] [first] [wide] [agreement]

`peers` needs the extra of that name. Warm times are the best of five, and ours include making the
table. An excess is how far a portfolio's TVaR, measured with NumPy, lies above that of ours.
"""

import functools
import sys
import time
import timeit
from pathlib import Path

import numpy as np
from first_answer import ROOT, Work, compare
from workloads.weights import LEVEL, table

import jaxrisk as rk

sys.path.insert(0, str(ROOT))
SCRIPT = str(Path(__file__).parent / "workloads" / "weights.py")
LONG = 3  # seconds, beyond which a call is timed only once
LONG_ONLY, LONG_SHORT = (0.0, 1.0), (-0.1, 0.3)
# Each case is a level, the tails' degrees of freedom, and the bounds.
CASES = {
    "Level 0.95": (0.95, 5, LONG_ONLY),
    "Level 0.9": (0.9, 5, LONG_ONLY),
    "Level 0.99": (0.99, 5, LONG_ONLY),
    "Heavy tails": (0.95, 2.1, LONG_ONLY),
    "Long and short": (0.95, 5, LONG_SHORT),
}


def ours(losses, level, bounds):
    return np.asarray(rk.optimal_weights(rk.Scenarios(losses), level, bounds=bounds).weights)


def by_fortitudo(losses, level, bounds):
    from fortitudo.tech import MeanCVaR

    each = np.eye(losses.shape[1])
    rows, ceilings = np.r_[-each, each], np.repeat([-bounds[0], bounds[1]], len(each))
    program = MeanCVaR(-losses, rows, ceilings, alpha=level, options={"demean": False})
    return program.efficient_portfolio()[:, 0]


def by_skfolio(losses, level, bounds):
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    limits = {"min_weights": bounds[0], "max_weights": bounds[1]}
    return MeanRisk(risk_measure=RiskMeasure.CVAR, cvar_beta=level, **limits).fit(-losses).weights_


def tvar(losses, level):
    var = np.quantile(losses, level, method="inverted_cdf")
    return var + np.maximum(losses - var, 0).mean() / (1 - level)


def timed(solve, *arguments):
    run = functools.partial(solve, *arguments)
    start, weights = time.perf_counter(), run()
    seconds = time.perf_counter() - start
    return weights, min(timeit.repeat(run, number=1, repeat=5)) if seconds < LONG else seconds


def peers():
    libraries = {"jaxrisk": ours, "fortitudo.tech": by_fortitudo, "skfolio": by_skfolio}
    for solve in libraries.values():  # so that no time includes an import
        solve(table(500), LEVEL, LONG_ONLY)
    print("| Case | Library | Seconds | Times ours | Excess |\n|---|---|--:|--:|--:|")
    for title, (level, df, bounds) in CASES.items():
        losses = table(df=df)
        runs = {name: timed(solve, losses, level, bounds) for name, solve in libraries.items()}
        least, own = tvar(losses @ runs["jaxrisk"][0], level), runs["jaxrisk"][1]
        for name, (weights, seconds) in runs.items():
            excess = tvar(losses @ weights, level) / least - 1
            cells = f"{seconds:.2f} | {seconds / own:.1f} | {excess:.1e}"
            print(f"| {title} | {name} | {cells} |", flush=True)


def first():
    compare([Work("Least TVaR on 100,000 rows of 20", [SCRIPT, "least"], 1e-6)], "b165d0d")
    compare([Work("Its frontier of 20 points", [SCRIPT, "frontier"])], "b165d0d", only="now")


def wide():
    print("| Risks on 2,500 rows | Bounds | Seconds |\n|--:|---|--:|")
    for risks in (100, 1000):
        for bounds in (LONG_ONLY, LONG_SHORT):
            seconds = timed(ours, table(2500, risks), LEVEL, bounds)[1]
            print(f"| {risks:,} | {bounds} | {seconds:.2f} |", flush=True)


def agreement():
    """On 20,000 rows, since the plain program takes minutes on more."""
    from tests.markets.plain_program import plain_program

    losses, groups = table(20_000), np.eye(4).repeat(5, 1)
    constraints = [(groups[0], 0.4, None), (groups[1], None, 0.1), (groups[2], 0.2, 0.2)]
    trading = {"current": np.full(20, 0.05), "turnover": 0.6}
    cases = {
        "Long only": {},
        "Constraints": {"constraints": constraints},
        "Constraints and turnover": {"constraints": constraints, **trading},
        "Long and short, with both": {"bounds": LONG_SHORT, "constraints": constraints, **trading},
    }
    print("| Limits | Relative error of TVaR | Largest error of a weight |\n|---|--:|--:|")
    for title, limits in cases.items():
        found = rk.optimal_weights(rk.Scenarios(losses), LEVEL, **limits)
        exact = plain_program(losses, LEVEL, **limits)
        errors = abs(found.tvar / exact.fun - 1), abs(found.weights - exact.x[:20]).max()
        print(f"| {title} | {errors[0]:.1e} | {errors[1]:.1e} |", flush=True)


if __name__ == "__main__":
    rk.enable_x64()
    studies = {study.__name__: study for study in (peers, first, wide, agreement)}
    for name in sys.argv[1:] or studies:
        studies[name]()
