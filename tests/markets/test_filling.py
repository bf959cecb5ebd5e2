"""A filled history keeps the variance and the dependence of the full one."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from jaxrisk.markets.filling import filled_in

DAYS = 2000


def filled(losses, days=None):
    names = [f"S{i}" for i in range(losses.shape[1])]
    return filled_in(losses, names, np.arange(len(losses)) if days is None else days)


def tvar(totals):
    return np.sort(totals)[-len(totals) // 40 :].mean()


def market(random, count):
    return 0.7 * random.normal(size=(DAYS, 1)) + 0.7 * random.normal(size=(DAYS, count))


def one_young(random):
    return market(random, 4), {3: 500}, np.ones(4)


def heavy_tails(random):
    losses = market(random, 30) / np.sqrt(random.chisquare(4, (DAYS, 1)) / 4)
    return losses, {i: 150 + 50 * i for i in range(15, 30)}, np.repeat([-1.0, 1.0], 15)


def a_young_sector(random):
    losses = market(random, 40)
    losses[:, 20:] += 0.5 * random.normal(size=(DAYS, 1))
    return losses, {i: 40 * i - 500 for i in range(20, 40)}, np.repeat([-1.0, 1.0], 20)


def a_twin_among_many(random):
    losses = market(random, 120)
    losses[:, -1] = losses[:, 7] + 0.1 * random.normal(size=DAYS)
    return losses, {119: 1000}, np.eye(120)[-1] - np.eye(120)[7]


def a_crisis_before_the_listing(random):
    turbulence = np.exp(0.4 * np.sin(np.arange(DAYS) / 60))
    turbulence[300:500] *= 2.5
    return market(random, 12) * turbulence[:, None], {11: 1000}, np.eye(12)[-1]


@pytest.mark.parametrize(
    "case", [one_young, heavy_tails, a_young_sector, a_twin_among_many, a_crisis_before_the_listing]
)
def test_tvar_is_within_the_sampling_error_of_the_full_history(case):
    found = []
    for seed in range(16):
        losses, lengths, weights = case(np.random.default_rng(seed))
        short = losses.copy()
        for column, length in lengths.items():
            short[:-length, column] = np.nan
        found.append([tvar(losses @ weights), tvar(filled(short)[0] @ weights)])
    full, ours = np.transpose(found)
    error = full.std(ddof=1)
    assert abs(ours.mean() - full.mean()) < error
    assert np.sqrt(np.mean((ours - full) ** 2)) < 2 * error


def test_series_that_overlap_only_in_the_middle_keep_their_correlation():
    losses = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], DAYS)
    losses[-600:, 0] = losses[:700, 1] = np.nan
    whole, fills = filled(losses)
    for rows in (slice(700), slice(-600, None)):
        np.testing.assert_allclose(np.cov(whole[rows].T), [[1, 0.8], [0.8, 1]], atol=0.17)
    assert [each.sources for each in fills] == [("S1",), ("S0",)]
    assert fills[0].explained == pytest.approx(0.64, abs=0.06)


def test_a_pegged_series_and_a_short_boom_are_not_carried_into_the_past():
    random = np.random.default_rng(1)
    losses = 0.01 * random.normal(size=(DAYS, 5))
    losses[-100:, 1] *= 1e-4
    losses[:, 2] -= 0.01
    losses[:-100, 2] = np.nan
    past = filled(losses)[0][:-100, 2]
    assert abs(past.mean()) < 0.002 and past.std() == pytest.approx(0.01, rel=0.2)


def test_a_day_keeps_its_filled_value_when_others_come_and_go():
    losses = market(np.random.default_rng(2), 4)
    losses[:-400, 3] = np.nan
    days = np.arange(DAYS)
    before, after = filled(losses[:-1], days[:-1])[0], filled(losses[5:], days[5:])[0]
    assert np.quantile(abs(before[5:1600, 3] - after[:1595, 3]), 0.98) < 0.05


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 12), st.floats(0, 0.5), st.booleans())
def test_any_gaps_are_filled_and_nothing_else_changes(seed, count, share, has_constant):
    random = np.random.default_rng(seed)
    losses = random.standard_t(3, (200, count)) * 10.0 ** random.integers(-4, 2, count)
    losses[:, 0] *= not has_constant
    losses[random.random(losses.shape) < share] = np.nan
    losses[: random.integers(100), -1] = np.nan
    whole, fills = filled(losses)
    is_known = ~np.isnan(losses)
    np.testing.assert_array_equal(whole[is_known], losses[is_known])
    assert (abs(whole).max(0) <= 10 * np.nanmax(abs(losses), 0)).all()
    assert sum(each.missing for each in fills) == (~is_known).sum()


def test_two_sets_of_series_with_a_short_overlap_keep_their_correlation():
    random = np.random.default_rng(0)
    losses = random.normal(size=(2000, 1)) + random.normal(size=(2000, 8))
    losses[:850, :4] = losses[1150:, 4:] = np.nan
    between = np.corrcoef(filled(losses)[0].T)[:4, 4:]
    assert between.mean() == pytest.approx(0.5, abs=0.07)  # two standard errors on 300 shared rows
