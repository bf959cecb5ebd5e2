"""Random pairs against an independent quadrature.

    python -m benchmarks.pair_accuracy [--seeds FIRST STOP] [--jit]

The pairs have bounded margins, atoms, singular copulas, negative weights and levels to 0.999999.
A refusal is an error or a warning in a plain call, and NaN under `jit`.
"""

import argparse
import collections
import warnings

import jax
import numpy as np

import jaxrisk as rk
from tests.aggregation.quadrature.random_pairs import SAME_FAMILIES, RandomPair, figures


def outcome(pair, compute):
    try:
        found = [np.asarray(figure) for figure in compute(pair.total, pair.level)]
    except (rk.AccuracyError, rk.AccuracyWarning) as refusal:
        return "refused", [str(refusal)]
    if any(np.isnan(figure).any() for figure in found):
        return "refused", ["NaN"]
    misses = pair.misses(*found)
    return "wrong" if misses else "right", misses


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", nargs=2, type=int, default=(0, 300), metavar=("FIRST", "STOP"))
    parser.add_argument("--jit", action="store_true")
    options = parser.parse_args()
    rk.enable_x64()
    warnings.simplefilter("error", rk.AccuracyWarning)
    counts, compute = collections.Counter(), jax.jit(figures) if options.jit else figures
    for seed in range(*options.seeds):
        if options.jit and seed % SAME_FAMILIES == 0:
            jax.clear_caches()
        pair = RandomPair(seed)
        kind, causes = outcome(pair, compute)
        counts[kind] += 1
        if causes:
            print(
                f"Seed {seed}, level {pair.level}: {pair.total!r}", *causes, sep="\n  ", flush=True
            )
    print(", ".join(f"{counts[kind]} {kind}" for kind in ("right", "refused", "wrong")))


if __name__ == "__main__":
    main()
