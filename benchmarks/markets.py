"""Rolling forecasts beside arch, their growth with the data, and their record on real series.

The exchange rates are read from the folder in JAXRISK_DATA.
"""

import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

STOCKS = Path(__file__).parents[1] / "jaxrisk" / "io" / "data" / "eustockmarkets.csv"
LEVEL, WINDOW, REFIT = 0.99, 1000, 25


def by_jaxrisk(losses):
    import jaxrisk as rk

    rk.enable_x64()
    return rk.rolling_forecast(losses, np.full(losses.shape[1], 1 / losses.shape[1]), LEVEL).var


def by_arch(losses):
    from arch import arch_model

    var = []
    for first in range(0, len(losses) - WINDOW, REFIT):
        rows, parts = -losses[first : min(first + WINDOW + REFIT, len(losses))], []
        for returns in rows.T:
            fit = arch_model(returns[:WINDOW], o=1, dist="t").fit(disp="off")
            run = arch_model(returns, o=1, dist="t").fix(fit.params)
            parts.append(
                (np.full(len(rows), fit.params["mu"]), run.conditional_volatility, run.std_resid)
            )
        mu, sigma, residuals = np.moveaxis(parts, 0, -1)
        for day in range(WINDOW, len(rows)):
            scenarios = -(mu[day] + sigma[day] * residuals[day - WINDOW : day]).mean(1)
            var.append(np.quantile(scenarios, LEVEL, method="inverted_cdf"))
    return np.array(var)


def simulated(series, rows=5000):
    shocks, variance = np.random.default_rng(0).standard_t(6, (rows, series)) / 1.5**0.5, 1.0
    for shock in shocks:
        shock *= np.sqrt(variance)
        variance = 0.03 + 0.08 * shock**2 + 0.89 * variance
    return shocks


def child(route, series, repeats):
    """Prints the best warm time, the peak memory and the exceedances."""
    closes = np.loadtxt(STOCKS, delimiter=",", skiprows=1)
    losses = simulated(int(series)) if int(series) else 100 * (1 - closes[1:] / closes[:-1])
    times = []
    for _ in range(int(repeats)):
        start = time.perf_counter()
        var = {"jaxrisk": by_jaxrisk, "arch": by_arch}[route](losses)
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(min(times), peak, (losses[WINDOW:].mean(1) > var).sum())


def timed(*arguments):
    start = time.perf_counter()
    found = subprocess.check_output([sys.executable, __file__, *map(str, arguments)], text=True)
    return time.perf_counter() - start, *map(float, found.split())


def record():
    import jaxrisk as rk

    rk.enable_x64()
    folder = os.environ.get("JAXRISK_DATA")
    print(
        "| Data | Method | Exceedances | Expected | Kupiec p | Independence p | Z2 | Its p | "
        "Pinball |"
    )
    for path in [STOCKS, *([Path(folder) / "usd_fx_rates.csv"] if folder else [])]:
        losses = 100 * rk.read_losses(path, "prices").values
        weights = np.full(losses.shape[1], 1 / losses.shape[1])
        for name, model in (("default", rk.volatility.GJR), ("plain history", None)):
            run = rk.rolling_forecast(losses, weights, LEVEL, volatility=model)
            test = rk.backtest(run.losses, run.var, LEVEL, run.tvar)
            figures = (
                test.kupiec.p_value,
                test.independence.p_value,
                *test.shortfall,
                test.pinball,
            )
            cells = " | ".join(f"{x:.3g}" for x in (test.exceedances, test.expected, *figures))
            print(f"| {path.stem} | {name} | {cells} |", flush=True)


def main():
    print("| Route | New process, s | Warm, s | Peak MB | Exceedances |")
    for route in ("jaxrisk", "arch"):
        cold = np.median([timed(route, 0, 1)[0] for _ in range(3)])
        _, warm, peak, count = timed(route, 0, 8 if route == "jaxrisk" else 3)
        print(f"| {route} | {cold:.1f} | {warm:.2f} | {peak:.0f} | {count:.0f} |", flush=True)
    print("| Series of 5,000 rows | Seconds | Peak MB |")
    for series in (10, 100):
        print(
            "| {} | {:.0f} | {:.0f} |".format(series, *timed("jaxrisk", series, 1)[1:3]), flush=True
        )
    record()


if __name__ == "__main__":
    child(*sys.argv[1:]) if len(sys.argv) > 1 else main()
