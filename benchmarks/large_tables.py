"""Time and memory of reading dated prices, which should grow in proportion to the rows.

    python benchmarks/large_tables.py [ROWS ...]

Each file is read in a fresh process. Memory is its peak resident size, less that after the imports.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from jaxrisk.io.tables.losses.reading import read_losses

COLUMNS = 4
STYLES = ("plain", "European")


def prices(rows):
    steps = np.random.default_rng(0).normal(0, 1e-4, (rows, COLUMNS))
    return (2000 * np.exp(steps.cumsum(axis=0))).round(2)


def write(path, rows, style):
    """Prices by the minute: plain, or newest first with semicolons and numbers like 1.234,56 €."""
    times = (np.datetime64("2020-01-01T00:00") + np.arange(rows)).tolist()
    records = list(zip(times, prices(rows).tolist(), strict=True))
    swap_marks = str.maketrans(",.", ".,")
    with open(path, "w", encoding="utf-8") as file:
        if style == "plain":
            file.write("Date,A,B,C,D\n")
            file.writelines(f"{when},{','.join(map(str, row))}\n" for when, row in records)
        else:
            file.write("Datum;A;B;C;D\n")
            for when, row in reversed(records):
                cells = ";".join(f"{price:,.2f} €" for price in row).translate(swap_marks)
                file.write(f"{when:%d.%m.%Y %H:%M};{cells}\n")


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(path, rows):
    before, start = peak_megabytes(), time.perf_counter()
    losses = read_losses(path, "prices")
    result = [time.perf_counter() - start, peak_megabytes() - before]
    expected = prices(rows)
    np.testing.assert_allclose(losses, 1 - expected[1:] / expected[:-1], rtol=0, atol=1e-15)
    print(json.dumps(result))


def in_fresh_process(*arguments):
    command = [sys.executable, __file__, *map(str, arguments)]
    return subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout


def main(sizes):
    print("| Style | Rows | File (MB) | Seconds | µs per row | Memory (MB) | Bytes per row |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "prices.csv"
        for style in STYLES:
            for rows in sizes:
                # A child starts with its parent's peak memory, so the parent must stay small.
                in_fresh_process("write", path, rows, style)
                seconds, memory = json.loads(in_fresh_process("measure", path, rows))
                print(
                    f"| {style} | {rows:,} | {path.stat().st_size / 1e6:.1f} | {seconds:.2f} "
                    f"| {1e6 * seconds / rows:.1f} | {memory:.0f} | {1e6 * memory / rows:.0f} |"
                )


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["write", path, rows, style]:
            write(path, int(rows), style)
        case ["measure", path, rows]:
            measure(path, int(rows))
        case sizes:
            main([int(size) for size in sizes] or [10_000, 100_000, 1_000_000])
