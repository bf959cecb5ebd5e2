"""Vines beside pyvinecopulib on both cores. The exchange rates are read from JAXRISK_DATA."""

import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy.stats import rankdata

ROOT = Path(__file__).parents[1]
TRUE = (ROOT / "tests" / "reference" / "vines" / "vine_sim20_true.json").read_text()
POINTS, FAMILIES = 100_000, "gaussian student clayton gumbel frank joe bb1 bb7"


def data_set(name):
    if name == "sim20":
        import pyvinecopulib as pv

        rows = pv.Vinecop.from_json(TRUE).inverse_rosenblatt(
            np.random.default_rng(0).uniform(size=(2000, 20))
        )
    elif name == "fx":
        path = Path(os.environ["JAXRISK_DATA"]) / "usd_fx_rates.csv"
        rows = np.diff(
            np.log(np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(1, 6))), axis=0
        )
    else:
        path = ROOT / "jaxrisk" / "io" / "data" / "eustockmarkets.csv"
        rows = -np.diff(np.log(np.loadtxt(path, delimiter=",", skiprows=1)), axis=0)
    return rankdata(rows, axis=0) / (len(rows) + 1)


def theirs(work):
    import pyvinecopulib as pv

    vine, u = pv.Vinecop.from_json(TRUE), np.random.default_rng(0).uniform(size=(POINTS, 20))
    if work in ("density", "sampling"):
        u = np.asfortranarray(u if work == "sampling" else 0.25 + u / 2)
        run = (
            vine.inverse_rosenblatt
            if work == "sampling"
            else lambda u, **k: np.log(vine.pdf(u, **k))
        )
        return lambda: run(u, num_threads=2).mean()
    u, families = data_set(work), [getattr(pv.BicopFamily, name) for name in FAMILIES.split()]
    controls = pv.FitControlsVinecop(family_set=families, selection_criterion="aic", num_threads=2)
    return lambda: pv.Vinecop.from_data(np.asfortranarray(u), controls=controls).aic()


def ours(work):
    import jax

    import jaxrisk as rk

    rk.enable_x64()
    vine, u = rk.copulas.Vine.from_json(TRUE), np.random.default_rng(0).uniform(size=(POINTS, 20))
    if work == "density":
        return lambda: float(vine.logpdf(0.25 + u / 2).mean())
    if work == "sampling":
        return lambda: float(vine.inverse_rosenblatt(u).mean())
    if work == "gradients":
        total = rk.Sum(rk.Joint(vine, [rk.margins.LogNormal(0, 1)] * 20), method=rk.QMC(2**16))
        return lambda: float(jax.value_and_grad(rk.tvar)(total, 0.99)[0])
    u = data_set(work)
    return lambda: rk.fit_copula(rk.copulas.Vine, u, ranks=False).aic


def child(route, work, repeats):
    """Prints the seconds to the first answer and for the best, the answer, and the peak memory."""
    start = time.perf_counter()
    run, times = {"ours": ours, "theirs": theirs}[route](work), []
    for _ in range(int(repeats)):
        answer = run()
        times.append(time.perf_counter() - start)
        start = time.perf_counter()
    print(times[0], min(times), answer, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def measured(*arguments):
    command = [sys.executable, __file__, "--child", *map(str, arguments)]
    return [*map(float, subprocess.check_output(command, text=True).split())]


def main(works):
    print("| Work | First, s | Theirs | Warm, s | Theirs | Times | Answer | Theirs | Peak MB |")
    for work in works or ["eustock", "fx", "sim20", "density", "sampling", "gradients"]:
        is_small = work in ("eustock", "fx")
        first, warm, answer, peak = measured(
            "ours", work, 30 if is_small else 1 if work == "gradients" else 3
        )
        other = (
            [np.nan] * 3
            if work == "gradients"
            else measured("theirs", work, 1 if work == "sim20" else 2)
        )
        cells = (
            f"{first:.1f} | {other[0]:.1f} | {warm:.2f} | {other[1]:.2f} | {other[1] / warm:.1f}"
        )
        print(f"| {work} | {cells} | {answer:.9g} | {other[2]:.9g} | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    child(*sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main(sys.argv[1:])
