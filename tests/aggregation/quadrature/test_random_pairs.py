"""A few of the pairs of `benchmarks/pair_accuracy.py`."""

import jax
import numpy as np
import pytest

from tests.aggregation.quadrature.random_pairs import SAME_FAMILIES, RandomPair, figures


def misses(pair, compute=figures):
    return pair.misses(*map(np.asarray, compute(pair.total, pair.level)))


@pytest.mark.slow
@pytest.mark.parametrize("first", [10, 30, 40, 50, 55, 120])  # families that take seconds
def test_random_pairs(first, never_compiled):
    for seed in range(first, first + SAME_FAMILIES):
        assert not misses(RandomPair(seed)), seed


@pytest.mark.slow
def test_random_pairs_under_jit():
    for seed in range(5, 5 + SAME_FAMILIES):
        assert not misses(RandomPair(seed), jax.jit(figures)), seed


@pytest.mark.slow
def test_the_check_sees_an_error_of_a_millionth_in_each_figure():
    pair = RandomPair(31)
    right = [np.asarray(figure) for figure in figures(pair.total, pair.level)]
    for index, name in enumerate(["VaR", "TVaR", "the shares"]):
        for sign in (-1, 1):
            moved = [*right]
            moved[index] = right[index] + sign * 1e-6 * (np.abs(right[index]) + pair.spread)
            assert any(miss.startswith(name) for miss in pair.misses(*moved))
