"""Hedges, compound lines, tables and trees: the first answer, peers, accuracy and memory.

    python benchmarks/portfolios.py [first] [peers] [accuracy] [coverage] [memory]

`peers` needs the extra of that name, and `accuracy` and `coverage` the `test` extra.
"""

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
from first_answer import COMMAND, ROOT, Work, compare
from workloads.portfolios import LEVEL, RATES, SIGMAS, eight_lines, under_t

import jaxrisk as rk
from jaxrisk import copulas, margins
from jaxrisk.measures.tail import var_and_tvar

sys.path.insert(0, str(ROOT))
SCRIPT = str(Path(__file__).parent / "workloads" / "portfolios.py")
WORKS = [
    Work("Eight compound lines", [SCRIPT, "compound_lines"], 1e-2),
    Work("Five tables of 10,000 years", [SCRIPT, "tables"], 1e-2),
    Work("Eight lognormals", [SCRIPT, "lognormals"], 1e-2),
    Work("TVaR of `Retained` of a sum of six", [SCRIPT, "retained"], 1e-3),
    Work("VaR of a compound loss whose claims mix 200 scaled betas", [SCRIPT, "events"], 1e-5),
]
# VaR and the shares of TVaR of the eight lines if they are independent, from an FFT on a lattice.
EXACT = [252.39685, 50.69611, 40.55915, 35.79996, 32.39119, 26.47338, 30.35118, 34.16739, 45.39389]


def first():
    compare(WORKS, "b165d0d")
    model = str(ROOT / "examples" / "insurer_tree.toml")
    arguments = [*COMMAND, "analyze", model, "--json", "--quiet"]
    works = [
        Work("`insurer_tree.toml`", arguments),
        Work("With its report", [*arguments, "--report", "r.html"]),
    ]
    compare(works, "b165d0d", only="now")


def best_time(function, repeats=5):
    function()
    return min(timeit.repeat(function, number=1, repeat=repeats))


@jax.jit
def capital(total):
    return jax.numpy.append(rk.value_at_risk(total, LEVEL), rk.allocate(total, LEVEL))


def peers():
    """Ours is under `jit`, where nothing is remembered from one call to the next."""
    from aggregate import build
    from pal import config, distributions, frequency_severity
    from pal.copulas import StudentsTCopula

    lines = [*zip(RATES, SIGMAS, strict=True)]
    program = (f"agg L{i} {n} claims sev 1 * lognorm {s} poisson" for i, (n, s) in enumerate(lines))
    portfolio = build(f"port P {' '.join(program)}", update=False)

    def by_aggregate():
        portfolio.update(log2=16, bs=1 / 4, padding=1)
        var = portfolio.q(LEVEL)
        return [var, *(portfolio.density_df.loc[var, f"exgta_L{i}"] for i in range(len(lines)))]

    def by_pal():
        model, law = frequency_severity.FrequencySeverityModel, distributions
        years = [
            model(law.Poisson(n), law.LogNormal(0, s)).generate().aggregate() for n, s in lines
        ]
        StudentsTCopula(0.3 + 0.7 * np.eye(len(lines)), 4).apply(years)
        losses = np.transpose([each.values for each in years])
        worst = losses[np.argsort(losses.sum(1))[round(LEVEL * len(losses)) :]]
        return [worst[0].sum(), *worst.mean(0)]

    config.n_sims = 100_000
    apart = rk.Sum(rk.Joint(copulas.Independence(dim=len(lines)), eight_lines()))
    joined = under_t(eight_lines())
    print("| Work | Our seconds | Our error | Their seconds | Their error | Times faster |")
    with warnings.catch_warnings(action="ignore"):
        errors = (np.abs(np.array(x) / EXACT - 1).max() for x in (capital(apart), by_aggregate()))
        row("Independent, against aggregate", apart, by_aggregate, *errors)
        keyed = (rk.Sum(joined.joint, method=rk.QMC(key=jax.random.key(k))) for k in range(16))
        ours, theirs = [capital(t)[1:].sum() for t in keyed], [sum(by_pal()[1:]) for _ in range(16)]
        errors = (np.std(x, ddof=1) / np.mean(x) for x in (ours, theirs))
        row("Under a t copula, against PAL", joined, by_pal, *errors)


def row(title, total, peer, error, their_error):
    ours, theirs = best_time(lambda: capital(total).block_until_ready()), best_time(peer)
    cells = f"{ours:.2f} | {error:.0e} | {theirs:.2f} | {their_error:.0e} | {theirs / ours:.1f}"
    print(f"| {title} | {cells} |", flush=True)


def accuracy():
    """The worst over correlations to 0.999, levels to 0.9999 and four keys."""
    from tests.aggregation.portfolios import joined, normal_tvar
    from tests.aggregation.sampling.test_hedges import BUTTERFLY, curve, student_tvar
    from tests.aggregation.sampling.test_self_check import KINDS

    print("| Butterfly | TVaR | A share, over TVaR |")
    for df in (None, 4.0):
        errors = []
        for rho, level, seed in itertools.product((0.9, 0.99, 0.999), (0.99, 0.9999), range(4)):
            copula = copulas.StudentT(curve(rho), df) if df else copulas.Gaussian(curve(rho))
            legs, method = (
                [margins.StudentT(df) if df else margins.Normal()] * 3,
                rk.QMC(key=jax.random.key(seed)),
            )
            book = joined(copula, *legs, weights=BUTTERFLY, method=method)
            variances = BUTTERFLY * (curve(rho) @ BUTTERFLY)
            tail = student_tvar(df, level) if df else normal_tvar(level)
            shares = variances / np.sqrt(variances.sum()) * tail
            misses = (
                rk.tvar(book, level) - shares.sum(),
                np.abs(rk.allocate(book, level) - shares).max(),
            )
            errors.append(np.abs(misses) / shares.sum())
        print(
            f"| {'t' if df else 'normal'} | {' | '.join(f'{e:.4%}' for e in np.max(errors, 0))} |"
        )
    print("| Sampled, the worst of eight keys | TVaR |")
    for name, (build, exact) in KINDS.items():
        found = [var_and_tvar(build(rk.QMC(key=jax.random.key(k))), LEVEL)[1] for k in range(8)]
        print(f"| {name} | {np.abs(np.array(found) / exact - 1).max():.4%} |", flush=True)


def coverage():
    from tests.aggregation.sampling.test_self_check import KINDS, misses_in_errors

    print("| 2,048 points | Covered, of 200 | Worst miss, in stated errors |")
    for name in KINDS:
        misses = misses_in_errors(name, 200)
        print(f"| {name} | {(misses <= 1.96).sum()} | {misses.max():.1f} |", flush=True)


def peak_after(work, count):
    random, start = np.random.default_rng(0), time.perf_counter()
    for length in range(500, 500 + count):
        if work == "samples":
            rk.tvar(random.normal(size=length), LEVEL)
        elif work == "forecasts":
            rk.tvar(rk.Sum(rk.forecast(random.standard_t(5, (length, 2)) / 100).model), LEVEL)
        else:
            counts = margins.Empirical(random.poisson(50, 4000))
            var_and_tvar(margins.Compound(counts, margins.LogNormal()), LEVEL)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"| {work} | {count} | {peak:.0f} | {time.perf_counter() - start:.0f} |")


def memory():
    print("| Each of a new length | How many | Peak MB | Seconds |", flush=True)
    for work, counts in {"samples": (300, 900), "forecasts": (15, 45), "counts": (1,)}.items():
        for count in counts:
            subprocess.run([sys.executable, __file__, "peak", work, str(count)], check=True)


if __name__ == "__main__":
    rk.enable_x64()
    if sys.argv[1:2] == ["peak"]:
        peak_after(sys.argv[2], int(sys.argv[3]))
    else:  # a new process inherits the peak memory of this one, so those studies come first
        studies = {study.__name__: study for study in (memory, first, peers, accuracy, coverage)}
        for name in sys.argv[1:] or studies:
            studies[name]()
