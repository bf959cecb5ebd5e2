"""Period loss tables, event tables and quotes as vendors write them."""

import numpy as np
import pandas as pd
import pytest

from jaxrisk import DataError, read_losses

random = np.random.default_rng(11)
EVENTS = pd.DataFrame(
    {"Period": np.sort(random.integers(1, 41, 60)), "EventId": random.permutation(9000)[:60]}
)
EVENTS["Loss"] = random.lognormal(8, 1, 60).round(2)
CASES = [str, str.upper, str.lower]


@pytest.fixture
def read(tmp_path):
    def read(frame, kind="losses", case=str, **options):
        frame.rename(columns=case).to_csv(tmp_path / "t.csv", index=False)
        return read_losses(tmp_path / "t.csv", kind, **options)

    return read


def yearly(events, column="Loss"):
    return events.groupby("Period")[column].sum().reindex(range(1, 41), fill_value=0).to_numpy()


def with_fields(events):
    days = {"Year": events.Period + 2000, "Month": 7, "Day": events.EventId % 28 + 1, "Hour": 0}
    return events.assign(PeriodWeight=0.025, **days, Minute=events.EventId % 60, SummaryId=1)


def sampled(numbers):
    factors = {-5: 9.0, -3: 100.0, -2: 0.3, -1: 1.0}
    parts = [EVENTS.assign(SampleId=n, Loss=EVENTS.Loss * factors.get(n, n / 2)) for n in numbers]
    return pd.concat(parts).sort_values(["Period", "EventId"])


@pytest.mark.parametrize("case", CASES)
def test_each_sample_gives_further_years(read, case):
    table = with_fields(sampled([-5, -3, -2, -1, 1, 3])).assign(
        ImpactedExposure=lambda t: t.Loss * 7
    )
    losses = read(table, case=case, years=40)
    assert losses.names == (case("Loss"),)
    # The second sample has no loss, and so no row.
    np.testing.assert_allclose(losses.values[:, 0], np.outer([0.5, 0, 1.5], yearly(EVENTS)).ravel())


def test_without_samples_the_mean_is_taken(read):
    losses = read(sampled([-2, -1]).rename(columns={"SampleId": "sidx"}), years=40)
    np.testing.assert_allclose(losses["Loss"], yearly(EVENTS))
    assert "scatter is left out" in losses.warnings[0]


def test_a_sample_number_that_only_counts_the_rows_changes_nothing(read):
    np.testing.assert_allclose(
        read(EVENTS.assign(SampleId=range(5, 65)), years=40)["Loss"], yearly(EVENTS)
    )


MOMENTS = pd.concat(EVENTS.assign(SampleType=n, Loss=EVENTS.Loss * n) for n in (2, 1))
MOMENTS = MOMENTS.rename(columns={"Loss": "MeanLoss"}).assign(SDLoss=lambda t: t.MeanLoss / 3)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("columns", [None, "MeanLoss"])
def test_of_the_moments_one_mean_is_taken(read, case, columns):
    table = with_fields(MOMENTS).assign(MaxLoss=MOMENTS.MeanLoss * 9, ChanceOfLoss=0.4)
    losses = read(
        table.assign(FootprintExposure=table.MaxLoss + 5), case=case, years=40, columns=columns
    )
    np.testing.assert_allclose(losses.values, yearly(EVENTS)[:, None])
    assert any("scatter is left out" in each for each in losses.warnings)


def test_the_kernels_older_names_and_several_summaries(read):
    names = {"Period": "period_no", "EventId": "event_id", "SampleType": "type", "MeanLoss": "mean"}
    table = MOMENTS.rename(columns=names | {"SDLoss": "standard_deviation"})
    table = pd.concat(
        table.assign(summary_id=n, occ_year=table.period_no, occ_month=3) for n in (1, 2)
    )
    np.testing.assert_allclose(read(table, years=40).values, 2 * yearly(EVENTS)[:, None])


CURVE = pd.DataFrame(
    {"EPType": 3, "ReturnPeriod": [200, 100, 50, 10], "Loss": [9.5, 7.5, 4.5, 1.5]}
)


@pytest.mark.parametrize(
    ("table", "years", "cause"),
    [
        (EVENTS.assign(PeriodWeight=EVENTS.Period / 820), 40, "periods differ in 'PeriodWeight'"),
        (pd.concat(EVENTS.assign(Quantile=q) for q in (0.1, 0.9)), 40, "quantiles of each event"),
        (pd.concat(EVENTS.assign(GroupMethod=m) for m in ("RSAM", "RSSD")), 40, "several calcul"),
        (sampled([-3, -2]), 40, "neither a sample nor the mean"),
        (sampled([1, 10**6]), 40, "limit"),
        (sampled([-1, 1]), None, "differ in 'SampleId'.*years="),
        (MOMENTS, None, "differ in 'SampleType'"),
        (CURVE, None, "exceedance curve"),
    ],
)
def test_a_table_that_gives_no_years_is_refused_with_the_cause(read, table, years, cause):
    with pytest.raises(DataError, match=cause):
        read(table, years=years)


@pytest.mark.parametrize(
    ("table", "options", "doubt"),
    [
        (with_fields(EVENTS), {"years": 50}, "weight of one in 40"),
        (pd.concat([EVENTS, EVENTS]), {"years": 40}, "Events repeat within a year"),
        (EVENTS.assign(Rate=1 / EVENTS.Loss), {"columns": "Loss"}, "a rate of its own"),
        (CURVE, {"columns": "Loss"}, "exceedance curve"),
    ],
)
def test_a_doubtful_table_is_warned_of(read, table, options, doubt):
    assert any(doubt in each for each in read(table, **options).warnings)


@pytest.mark.parametrize("name", ["GroundUp", "Subject"])
def test_a_loss_that_repeats_for_each_layer_counts_once(read, name):
    layers = (EVENTS.assign(Layer=n, Gross=(EVENTS.Loss - 2000 * n).clip(0, 2000)) for n in (1, 2))
    table = pd.concat(layers).rename(columns={"Loss": name})
    losses = read(table, years=40)
    np.testing.assert_allclose(losses.values.T, [yearly(EVENTS), yearly(table, "Gross")])
    assert any("must not be added" in each for each in losses.warnings) == (name == "GroundUp")


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "name",
    [
        *("DayOfYear", "day_of_year", "DOY", "JulianDay", "Deduct", "Ded", "PolicyDeductible"),
        *("InsuredValue", "Sum Insured", "TIV", "BuildingTIV", "TotalInsuredValue", "PolicyNum"),
    ],
)
def test_days_and_terms_are_no_risks(read, name, case):
    table = EVENTS.rename(columns={"Period": "Year"}).assign(**{name: EVENTS.EventId % 365 + 1})
    np.testing.assert_allclose(read(table, case=case, years=40).values, yearly(EVENTS)[:, None])
    assert read(table[[name, "Loss"]], case=case).names == (case("Loss"),)


def test_losses_whose_names_mention_a_term_are_risks(read):
    names = "Paid", "Net of deductible", "Layer", "Insured loss", "Flood"
    assert read(pd.DataFrame(random.lognormal(size=(30, 5)), columns=names)).names == names


@pytest.mark.parametrize("option", [None, "year_column", "date_column"])
@pytest.mark.parametrize("as_serials", [False, True])
def test_dates_that_are_written_as_numbers_give_the_year(read, option, as_serials):
    days = pd.to_datetime(
        {"year": EVENTS.Period + 1979, "month": 6, "day": EVENTS.EventId % 30 + 1}
    )
    numbers = (
        (days - pd.Timestamp("1899-12-30")).dt.days if as_serials else days.dt.strftime("%Y%m%d")
    )
    losses = read(
        pd.DataFrame({"LossDate": numbers, "Loss": EVENTS.Loss}),
        years=40,
        **{option: "LossDate"} if option else {},
    )
    np.testing.assert_allclose(losses["Loss"], np.roll(yearly(EVENTS), 1 - EVENTS.Period.min()))


@pytest.mark.parametrize("units", [",,-", "-,-,-", ",,EUR"])
def test_a_row_of_units_is_no_event(saved, units):
    path = saved(f"Year,Event,Hail\n{units}\n1,4,2.5\n1,9,3.5\n3,2,1.5\n")
    assert read_losses(path, "losses", years=3)["Hail"].tolist() == [6, 0, 1.5]


CLOSES = pd.Series(50 * np.exp(random.normal(0, 0.02, 91).cumsum())).round(2)


@pytest.mark.parametrize("name", ["PRECLOSE", "Prev Close", "reference", "Ref"])
@pytest.mark.parametrize("step", [1, -1])
def test_the_close_of_the_day_before_is_no_asset(read, name, step):
    before = CLOSES.shift() - (CLOSES.index % 30 == 7)  # adjusted for dividends
    table = pd.DataFrame(
        {"Date": pd.bdate_range("2024-01-01", periods=91), name: before, "Elm": CLOSES}
    )
    losses = read(table[1:][::step], "prices")
    np.testing.assert_allclose(losses.values, -CLOSES.pct_change().to_numpy()[2:, None], atol=1e-12)


def test_empty_cells_of_one_column_are_gaps(read):
    prices = pd.DataFrame({"Elm": CLOSES.where(CLOSES.index % 2 == 0)})
    with pytest.raises(DataError, match="no two complete rows of prices follow each other"):
        read(prices, "prices")
    assert any(
        "Every other row is empty" in n
        for n in read(prices.assign(Oak=prices.Elm**2), "prices").notes
    )


def test_names_that_only_resemble_a_year_or_a_previous_close_are_risks(read):
    table = EVENTS.rename(columns={"Loss": "Loss per year"})
    np.testing.assert_allclose(
        read(table, years=40, year_column="Period").values[:, 0], yearly(EVENTS)
    )
    prices = pd.DataFrame({"FLAG close": CLOSES, "Elm close": CLOSES[::-1].to_numpy() * 3})
    assert len(read(prices, "prices").names) == 2


def test_a_missing_loss_is_named_by_its_column(read):
    with pytest.raises(DataError, match="row 5 lacks a loss in column 'Hail'"):
        read(EVENTS.assign(Hail=EVENTS.Loss.where(EVENTS.index != 3) ** 0.5), years=40)
