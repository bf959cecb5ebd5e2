"""The daily book: the wait for its report, its steadiness, and the error of filled histories.

    python benchmarks/book.py [waits] [steadiness] [filling]

The market is simulated: a common factor, eight sectors and each asset's own moves, all GARCH with t
innovations. A tenth of the assets are young, and the book is long and short in five groups.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

DAYS, LEVEL, SECTORS = 2500, 0.99, 8
OUTPUTS = ["--report", "book.html", "--export", "book.xlsx"]
WAITS = [  # the command, the assets, the share of prices that are missing at random, more options
    ("analyze", 10, 0.0, []),
    ("analyze", 100, 0.0, []),
    ("analyze", 1000, 0.0, []),
    ("analyze", 1000, 0.002, []),
    ("analyze", 100, 0.0, ["--horizon", "10"]),
    ("analyze", 1000, 0.0, ["--horizon", "10"]),
    ("backtest", 100, 0.0, []),
]
FILLS = [  # the assets, how many are young, and the fewest and most days that those have
    (4, 1, 500, 500),
    (4, 2, 250, 250),
    (100, 10, 150, 2300),
    (100, 50, 150, 2300),
    (100, 10, 60, 60),
]
MARKETS, DROPPED, STARTS = 40, 5, 20  # markets for each fill; days dropped at a time, and how often


def returns(assets, random):
    """Daily returns, of shape (DAYS, assets). The assets are the same for any `random`."""
    shocks = random.standard_t(6, (DAYS, 1 + SECTORS + assets)) / 1.5**0.5
    variance = 1.0
    for row in shocks:
        row *= np.sqrt(variance)
        variance = 0.02 + 0.08 * row**2 + 0.9 * variance
    market, sectors, own = np.split(shocks, [1, 1 + SECTORS], 1)
    betas, sizes = np.random.default_rng(1).uniform([0.5, 0.006], [1.5, 0.018], (assets, 2)).T
    common = 0.009 * market * betas
    common += 0.006 * sectors[:, np.arange(assets) % SECTORS]
    return 0.0003 + common + own * sizes


def write_book(folder, assets, missing=0.0):
    """Write prices.csv and book.csv, and return the prices and the values."""
    random, names = np.random.default_rng(0), [f"S{i:03d}" for i in range(assets)]
    prices = 100 * np.cumprod(np.vstack([np.ones(assets), 1 + returns(assets, random)]), 0)
    for young in random.choice(assets, assets // 10, replace=False):
        prices[: random.integers(200, DAYS - 150), young] = np.nan
    prices[:-1][random.random((DAYS, assets)) < missing] = np.nan
    days = pd.bdate_range("2015-01-01", periods=DAYS + 1, name="Date")
    frame, values = pd.DataFrame(prices, days, names), random.normal(4e5, 1e6, assets).round(2)
    frame.to_csv(folder / "prices.csv", float_format="%.6g")
    lines = {"Name": names, "Value": values, "Group": [f"Desk {i % 5}" for i in range(assets)]}
    pd.DataFrame(lines).to_csv(folder / "book.csv", index=False)
    return frame, values


def waits(folder):
    """From the files to the page and the workbook, in a new process with no cache."""
    print("command   assets  missing  options        seconds     GB")
    for command, assets, missing, options in WAITS:
        write_book(folder, assets, missing)
        inputs = ["prices.csv", "--kind", "prices", "--positions", "book.csv", "--quiet"]
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "jaxrisk", command, *inputs, *OUTPUTS, *options],
            cwd=folder,
            env=os.environ | {"JAXRISK_CACHE": ""},
            stdout=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(process.pid, 0)
        assert status == 0
        spent = f"{time.perf_counter() - start:7.1f}  {usage.ru_maxrss / 2**20:5.2f}"
        print(
            f"{command:8}  {assets:6}  {missing:7.1%}  {' '.join(options):13}  {spent}", flush=True
        )


def steadiness(folder):
    """The largest move of any component VaR, in percent of VaR, as the oldest days are dropped.

    Each time the file is read and filled again, and the forecast is fitted again.
    """
    import jaxrisk as rk

    rk.enable_x64()
    indices = rk.datasets.eustockmarkets().to_pandas()
    books = {
        "Four indices, equal": (indices, np.ones(4)),
        "Four indices, 4 -2 3 -1": (indices, np.array([4.0, -2, 3, -1])),
        "DAX against CAC": (indices[["DAX", "CAC"]], np.array([1.0, -1])),
        "100 positions and their groups": write_book(folder, 100),
    }
    print(f"{'book':31}  smooth: median  worst    one row: median  worst    VaR itself: worst")
    for title, (prices, values) in books.items():
        found = []
        for first in range(0, DROPPED * (STARTS + 1), DROPPED):
            prices[first:].to_csv(folder / "cut.csv", index=prices.index.name is not None)
            losses = rk.read_losses(folder / "cut.csv", "prices", fill=True)
            total = rk.Sum(rk.forecast(losses).model, values)
            found.append([rk.allocate(total, LEVEL, "var", smooth=x) for x in (True, False)])
        shares = np.array(found)
        var = shares[:, 0].sum(1)
        if len(values) > 5:
            shares = np.concatenate([shares, shares.reshape(len(var), 2, -1, 5).sum(2)], 2)
        moves = 100 * abs(np.diff(shares, axis=0)).max(2) / var[:-1, None]
        cells = "".join(f"{np.median(x):16.1f}{x.max():7.1f}   " for x in moves.T)
        print(f"{title:31}{cells}{100 * abs(np.diff(var) / var[:-1]).max():18.1f}", flush=True)


def filling(folder):
    """Long-run TVaR at 97.5% from filled and from cut histories, against that from the full ones.

    Errors are in percent, over many simulated histories of one market. The sampling error is the
    standard deviation of the full history's figure among those.
    """
    from jaxrisk.markets.filling import filled_in

    def tvar(totals):
        return np.sort(totals)[-round(0.025 * len(totals)) :].mean()

    print("assets  young      days  book    sampling   filled: bias    rms   cut: rms")
    for assets, young, fewest, most in FILLS:
        is_young, found = np.arange(assets) >= assets - young, []
        books = {
            "long": np.ones(assets),
            "hedged": np.where(is_young, 1 / young, 1 / (young - assets)),
        }
        for seed in range(MARKETS):
            random = np.random.default_rng(seed)
            full = -returns(assets, random)
            short = full.copy()
            for column in np.flatnonzero(is_young):
                short[: -random.integers(fewest, most + 1), column] = np.nan
            whole = filled_in(short, [*map(str, range(assets))], np.arange(DAYS))[0]
            cut = full[~np.isnan(short).any(1)]
            found.append([[tvar(x @ w) for x in (full, whole, cut)] for w in books.values()])
        for title, (full, *others) in zip(books, np.transpose(found, (1, 2, 0)), strict=True):
            errors = 100 * (others / full - 1)
            ours, theirs = np.sqrt((errors**2).mean(1))
            case = f"{assets:6}  {young:5}  {f'{fewest}-{most}':>8}  {title:6}"
            sampling = 100 * full.std(ddof=1) / full.mean()
            print(f"{case}  {sampling:8.1f}  {errors[0].mean():13.1f}  {ours:5.1f}  {theirs:9.1f}")


if __name__ == "__main__":
    studies = {each.__name__: each for each in (waits, steadiness, filling)}
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or studies:
            studies[name](Path(scratch))
