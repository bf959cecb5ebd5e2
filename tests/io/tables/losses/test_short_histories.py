"""`read_losses(fill=True)`, and the columns of positions."""

import numpy as np
import pandas as pd
import pytest

import jaxrisk as rk
from jaxrisk.io.tables.losses.holdings import columns_of


@pytest.fixture
def prices():
    random = np.random.default_rng(0)
    returns = 0.01 * (random.normal(size=(301, 1)) + random.normal(size=(301, 3)))
    days = pd.bdate_range("2023-01-02", periods=301, name="Date")
    return pd.DataFrame(100 * np.cumprod(1 + returns, 0), days, ["A", "B", "C"])


@pytest.fixture
def read(tmp_path):
    def of(frame, kind="prices", index=True, **options):
        frame.to_csv(tmp_path / "data.csv", index=index)
        return rk.read_losses(tmp_path / "data.csv", kind, **({"fill": True} | options))

    return of


def test_a_young_series_keeps_the_long_history(prices, read):
    prices.iloc[:100, 2] = np.nan
    table, observed = read(prices), -prices.pct_change().to_numpy()[1:]
    assert (len(table), table.rows_dropped, len(read(prices, fill=False))) == (300, 0, 200)
    np.testing.assert_array_equal(table.filled, np.isnan(observed))
    np.testing.assert_allclose(table.values[~table.filled], observed[~table.filled], atol=1e-14)
    assert table.notes[0].startswith("Filled 100 of the 300 returns of 'C' from ")
    assert not table.warnings


def test_the_order_of_the_rows_and_the_kind_do_not_matter(prices, read):
    prices.iloc[:100, 2] = np.nan
    table = read(prices)
    np.testing.assert_array_equal(read(prices[::-1]).values, table.values)
    in_percent = read(100 * prices.pct_change(), "returns", percent=True)
    np.testing.assert_allclose(in_percent.values, table.values, atol=1e-10)
    assert len(read(prices[::-1], index=False, newest_first=True)) == 300


def test_a_full_history_is_as_without_filling(prices, read):
    table = read(prices)
    np.testing.assert_array_equal(table.values, read(prices, fill=False).values)
    assert not table.filled.any() and not table.notes


@pytest.mark.parametrize("length", [1, 4, 60])
def test_returns_within_a_gap_lead_to_the_next_price(prices, read, length):
    prices.iloc[150:, 1] *= 0.6
    full = prices.copy()
    prices.iloc[150 - length : 150, 1] = np.nan
    table = read(prices)
    assert table.filled[:, 1].sum() == length + 1
    np.testing.assert_allclose(np.prod(1 - table.values, 0), full.iloc[-1] / full.iloc[0])


def test_a_holiday_of_most_series_is_no_day(prices, read):
    prices.iloc[50, :2] = np.nan
    table = read(prices)
    assert (len(table), table.rows_dropped, table.filled.sum()) == (298, 1, 0)


def test_weekends_of_a_round_the_clock_market_do_not_thin_the_others(prices, read):
    week = prices.asfreq("D")
    week[["A", "B"]] = week[["A", "B"]].ffill()
    np.testing.assert_allclose(read(week).values, -prices.pct_change()[1:], atol=1e-14)


def test_a_repeated_row_with_a_gap_is_dropped(prices, read):
    prices.iloc[:100, 2] = np.nan
    np.testing.assert_array_equal(read(pd.concat([prices[:1], prices])).values, read(prices).values)


@pytest.mark.parametrize(
    ("rows", "warning"),
    [(slice(-1, None), "The last return of 'C' is missing"), (slice(250), "'C' is mostly filled")],
)
def test_a_doubtful_fill_is_warned_of(prices, read, rows, warning):
    prices.iloc[rows, 2] = np.nan
    assert warning in read(prices).warnings[0]


@pytest.mark.parametrize(("known", "count"), [(30, "29 returns"), (1, "0 returns")])
def test_too_few_prices_are_refused_by_name(prices, read, known, count):
    prices.iloc[:-known, 1:] = np.nan
    with pytest.raises(rk.DataError, match=f"'B' has only {count} .* same goes for 'C'"):
        read(prices, columns="A,B,C")


def test_losses_are_not_filled(prices, read):
    with pytest.raises(rk.DataError, match="is for prices and returns"):
        read(prices, "losses")


def test_positions_find_their_columns_in_any_case_or_by_ticker():
    columns = ["Date", "BRK  B", "AAPL Close", "AAPL Adj Close", "dax"]
    assert columns_of(["DAX", "aapl", "brk b", "Dax"], columns) == [4, 3, 1, 4]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["Dax", "DAX", "SMI"], "'DAX' matches the columns 'Dax', 'DAX'"),
        (["DAX", "DAX (2)", "SMI"], r"'DAX' matches the columns 'DAX', 'DAX \(2\)'"),
        (["DAX30", "Gold"], r"positions 'DAX' \(did you mean 'DAX30'\?\), 'SMI'; the columns"),
    ],
)
def test_a_position_without_one_column_is_refused(columns, message):
    with pytest.raises(rk.DataError, match=message):
        columns_of(["DAX", "SMI"], columns)


def test_splits_in_many_columns_get_one_warning_that_names_each(prices, read):
    wide = prices.join(prices[::-1].set_axis(prices.index).add_suffix("2"))
    for i in range(5):
        wide.iloc[100 + i :, i] /= 2
    (warning,) = read(wide).warnings
    assert "In 5 columns" in warning and "'C2'" not in warning
    assert all(
        f"row {102 + i}, column {name!r}" in warning for i, name in enumerate(wide.columns[:5])
    )


def test_a_series_that_shares_no_days_with_the_others_is_warned_of(prices, read):
    prices.iloc[:150, 0] = prices.iloc[151:, 1:] = np.nan
    assert any("independent of the rest" in warning for warning in read(prices).warnings)


def test_zeros_before_a_listing_can_be_declared_missing(prices, read):
    prices.iloc[:150, 2] = 0
    with pytest.raises(rk.DataError, match="--missing 0"):
        read(prices)
    assert read(prices, missing=["0"]).filled.sum(0).tolist() == [0, 0, 150]
