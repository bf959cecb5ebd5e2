"""The daily book: --positions, --fill, --horizon and --export, and backtests with dates."""

import functools
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import stats

import jaxrisk as rk
from tests.cli.command import command, result_of

NAMES = [f"S{i:02d}" for i in range(13)] + ["=1+1"]
DESKS = ["=Arb", "Rates", "<b>Tech"]
DAYS = 600


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    """Prices with a turbulent spell, and long and short positions in three groups."""
    folder, random = tmp_path_factory.mktemp("book"), np.random.default_rng(0)
    scale = np.where((np.arange(DAYS + 1) // 100) == 2, 0.016, 0.007)[:, None]
    returns = scale * (random.standard_t(6, (DAYS + 1, 1)) + random.standard_t(6, (DAYS + 1, 14)))
    days = pd.bdate_range("2022-01-03", periods=DAYS + 1, name="Date")
    prices = pd.DataFrame(100 * np.cumprod(1 + returns, 0), days, NAMES)
    prices.assign(Cash=1.0, Unused=prices["S00"] ** 2).to_csv(folder / "prices.csv")
    values = random.normal(5e5, 1e6, 14).round(2)
    groups = np.array(DESKS)[np.arange(14) % 3]
    lines = pd.DataFrame({"Name": [x.lower() for x in NAMES], "Value": values, "Group": groups})
    lines[::-1].to_csv(folder / "book.csv", index=False)
    losses = -prices.pct_change()[1:]
    start = "analyze", folder / "prices.csv", "--kind", "prices", "--positions"
    return SimpleNamespace(**locals())


@pytest.fixture(scope="module")
def found(book):
    files = "--report", book.folder / "book.html", "--export", book.folder / "book.xlsx"
    return result_of(*book.start, book.folder / "book.csv", "--level=0.99", "--level=0.95", *files)


@pytest.fixture(scope="module")
def scenarios(book):
    return np.asarray(rk.forecast(book.losses).model.table)


def measures(totals, level):
    ordered, count = np.sort(totals), round(level * len(totals))
    return np.array([ordered[count - 1], ordered[count:].mean()])


def with_lines(book, tmp_path, text, *options):
    (tmp_path / "lines.csv").write_text(text)
    return *book.start, tmp_path / "lines.csv", *options


def test_the_book_is_in_money_with_the_columns_names(book, found):
    assert (found["unit"], found["observations"], found["columns"]) == ("money", DAYS, NAMES)
    assert found["weights"] == dict(zip(NAMES, book.values, strict=True))
    assert found["book"]["long"] == pytest.approx(book.values[book.values > 0].sum())
    first = found["levels"][0]
    assert [first["var"], first["tvar"]] == pytest.approx(measures(book.losses @ book.values, 0.99))
    assert first["confidence_interval"] is None
    assert any("no margins or copula are fitted" in note for note in found["notes"])


@pytest.mark.parametrize(("index", "level"), [(0, 0.99), (1, 0.95)])
def test_each_holding_has_its_own_incremental_and_component_figures(
    book, found, scenarios, index, level
):
    coming, totals = found["levels"][index]["tomorrow"], scenarios @ book.values
    whole = measures(totals, level)
    assert [coming["var"], coming["tvar"]] == pytest.approx(whole)
    total = rk.Sum(rk.Scenarios(scenarios), book.values)
    steady = np.asarray(rk.allocate(total, level, "var", smooth=True))
    held = {("groups", name): book.groups == name for name in DESKS}
    held |= {("positions", name): np.array(NAMES) == name for name in NAMES}
    for (kind, name), is_held in held.items():
        entry, own = coming[kind][name], scenarios @ (book.values * is_held)
        assert entry["value"] == pytest.approx(book.values[is_held].sum())
        assert [entry["var"], entry["tvar"]] == pytest.approx(measures(own, level))
        added = [entry["incremental_var"], entry["incremental_tvar"]]
        assert added == pytest.approx(whole - measures(totals - own, level))
        assert entry["component_tvar"] == pytest.approx(own[totals > whole[0]].mean())
        assert entry["component_var"] == pytest.approx(steady[is_held].sum())
    for kind in ("groups", "positions"):
        assert sum(x["component_var"] for x in coming[kind].values()) == pytest.approx(whole[0])


def test_the_worst_days_have_their_dates(book, found):
    parts = book.losses * book.values
    worst, days = parts.sum(axis=1).nlargest(10), found["book"]["worst_days"]
    assert [each["date"] for each in days] == [str(day.date()) for day in worst.index]
    assert [each["loss"] for each in days] == pytest.approx(worst.tolist())
    first = parts.loc[worst.index[0]]
    assert days[0]["position"] == first.idxmax()
    assert days[0]["groups"] == pytest.approx(first.groupby(book.groups).sum().to_dict())


def test_stressed_shortfall_is_that_of_the_worst_250_days(book, found):
    def shortfall(window):
        first, second, third = np.sort(window)[:-4:-1]
        return (first + second + third / 2) / 2.5

    totals, coming = book.losses @ book.values, found["levels"][0]["tomorrow"]
    stressed = coming["stressed"]
    assert stressed["tvar"] == pytest.approx(totals.rolling(250).apply(shortfall, raw=True).max())
    window = totals[stressed["first"] : stressed["last"]]
    assert len(window) == 250 and shortfall(window) == pytest.approx(stressed["tvar"])
    shares = [each["component_stressed"] for each in coming["groups"].values()]
    assert sum(shares) == pytest.approx(stressed["tvar"])


def test_the_page_and_the_workbook_keep_names_as_text(book, found):
    page = (book.folder / "book.html").read_text()
    assert "<b>Tech" not in page and all(f">{name} (" in page for name in NAMES)
    sheets = openpyxl.load_workbook(book.folder / "book.xlsx")
    assert not any(x.data_type == "f" for sheet in sheets for row in sheet for x in row)
    frames = pd.read_excel(book.folder / "book.xlsx", None, engine="openpyxl")
    coming = found["levels"][0]["tomorrow"]
    for title, key in (("Position", "positions"), ("Group", "groups")):
        rows = frames[f"{title}s"].query("Level == 0.99").set_index(title)
        expected = {name: each["component_var"] for name, each in coming[key].items()}
        assert rows["Component VaR"].to_dict() == expected
    assert frames["Worst days"]["Date"][0] == pd.Timestamp(found["book"]["worst_days"][0]["date"])
    assert frames["Stressed shortfall"]["Last date"][0] == pd.Timestamp(coming["stressed"]["last"])


def test_repeats_add_up_across_groups_and_cash_is_riskless(book, found, scenarios, tmp_path):
    text = (book.folder / "book.csv").read_text() + "S00,700,Long\ns00,-700,Short\ncash,5000,\n"
    result = result_of(*with_lines(book, tmp_path, text))
    coming, usual = result["levels"][0]["tomorrow"], found["levels"][0]["tomorrow"]
    assert coming["var"] == pytest.approx(usual["var"])
    long, short = coming["groups"]["Long"], coming["groups"]["Short"]
    assert long["var"] == pytest.approx(measures(700 * scenarios[:, 0], 0.99)[0])
    assert long["component_var"] == -short["component_var"] > 0
    assert coming["positions"]["S00"]["groups"] == ["=Arb", "Long", "Short"]
    cash = coming["groups"]["(no group)"]
    assert cash.pop("value") == 5000 and not any(cash.values())
    assert any("'Cash' never moves" in warning for warning in result["warnings"])


def test_the_terminal_shows_groups_positions_and_dates(book, found):
    out = command(*book.start, book.folder / "book.csv").out
    coming = found["levels"][0]["tomorrow"]
    (row,) = [line.split() for line in out.splitlines() if line.startswith("  Rates")]
    assert row[3] == f"{coming['groups']['Rates']['component_var']:,.0f}"
    assert coming["stressed"]["first"] in out and found["book"]["worst_days"][0]["date"] in out


def test_a_young_position_is_filled_unless_that_is_declined(book, found, tmp_path):
    young = book.prices.copy()
    young.iloc[:400, 3] = np.nan
    young.to_csv(tmp_path / "young.csv")
    start = (
        "analyze",
        tmp_path / "young.csv",
        "--kind=prices",
        "--positions",
        book.folder / "book.csv",
    )
    result = result_of(*start, "--report", tmp_path / "page.html")
    entry = result["filled"]["S03"]
    assert (result["observations"], entry["observed"], entry["filled"]) == (DAYS, 200, 400)
    assert entry["first"] == str(book.days[401].date()) and entry["sources"]
    assert "Filled histories" in (tmp_path / "page.html").read_text()
    assert result["levels"][0]["tvar"] == pytest.approx(found["levels"][0]["tvar"], rel=0.05)
    assert result_of(*start, "--no-fill")["observations"] == 200


def test_a_horizon_compounds_the_forecast_and_the_worst_year(book, tmp_path):
    options = "--horizon=5", "--level=0.975", "--export", tmp_path / "book.xlsx"
    coming = result_of(*book.start, book.folder / "book.csv", *options)["levels"][0]["tomorrow"]
    row = pd.read_excel(tmp_path / "book.xlsx", "5 periods", engine="openpyxl").iloc[0]
    assert row["5 periods"] == coming["var"] > 1.5 * row["Long run, 1 period"]
    assert row["5 periods: num. error"] == coming["numerical_error"]["var"]
    fit, random = rk.forecast(book.losses), np.random.default_rng(0)
    mu, omega, alpha, gamma, beta = (
        np.array([getattr(model, name) for model in fit.volatility])
        for name in ("mu", "omega", "alpha", "gamma", "beta")
    )
    residuals, variance, value = (np.asarray(fit.model.table) - mu) / fit.sigma, fit.sigma**2, 1.0
    for _ in range(5):
        shock = np.sqrt(variance) * residuals[random.integers(DAYS, size=200_000)]
        value = value * (1 - mu - shock)
        variance = omega + (alpha + gamma * (shock > 0)) * shock**2 + beta * variance
    simulated = measures((1 - value) @ book.values, 0.975)
    assert [coming["var"], coming["tvar"]] == pytest.approx(simulated, rel=0.015)
    assert coming["horizon"] == 5 and 0 < coming["numerical_error"]["var"] < 0.01 * coming["var"]
    assert sum(x["component_var"] for x in coming["groups"].values()) == pytest.approx(
        coming["var"]
    )
    span = coming["stressed"]
    year = book.prices.loc[: span["last"]].iloc[-251:]
    worst = np.sort(-year.pct_change(5)[5:] @ book.values)[::-1]
    assert span["tvar"] == pytest.approx((worst[:6].sum() + 0.15 * worst[6]) / 6.15)


def test_stresses_apply_to_the_history_and_to_the_forecast(book, scenarios, tmp_path):
    (tmp_path / "s.toml").write_text('[[stresses]]\nname = "Down"\ngiven = { S01 = [0, inf] }\n')
    options = "--stress", tmp_path / "s.toml", "--level=0.5", "--report", tmp_path / "page.html"
    (stress,) = result_of(*book.start, book.folder / "book.csv", *options)["stresses"]
    for case, rows in ((stress, book.losses.to_numpy()), (stress["tomorrow"], scenarios)):
        totals = rows[rows[:, 1] >= 0] @ book.values
        assert case["levels"][0]["var"] == pytest.approx(np.quantile(totals, 0.5, method="lower"))


def test_a_level_beyond_the_history_has_no_figures_but_a_warning(book, tmp_path):
    files = "--report", tmp_path / "page.html", "--export", tmp_path / "book.xlsx"
    options = *book.start, book.folder / "book.csv", "--level=0.999"
    result = result_of(*options, *files)
    coming = result["levels"][0]["tomorrow"]
    assert coming["var"] is coming["groups"]["Rates"]["var"] is None
    assert any("only 0.6 of those lie beyond VaR" in each for each in result["warnings"])
    assert "n/a" in command(*options).out


@pytest.mark.slow
def test_a_small_book_has_the_model_that_weights_give(book, tmp_path):
    files = "--report", tmp_path / "page.html", "--save", tmp_path / "model.toml"
    small = result_of(*with_lines(book, tmp_path, "Name,Value\nS02,-300\nS01,1000\n", *files))
    typed = result_of(*book.start[:-1], "--columns=S01,S02", "--weights=1000,-300", "--tomorrow")
    ours, theirs = small["levels"][0], typed["levels"][0]
    assert ours["var"] == theirs["var"] and ours["sensitivities"] == theirs["sensitivities"]
    assert theirs["tomorrow"].keys() == {"var", "tvar", "median_of_tail", "allocation"}
    for key, figure in theirs["tomorrow"].items():
        assert ours["tomorrow"][key] == pytest.approx(figure, rel=1e-9)
    assert result_of("analyze", tmp_path / "model.toml")["levels"][0]["var"] == ours["var"]
    page = (tmp_path / "page.html").read_text()
    assert page.index("The worst days") < page.index("In the long run")


@pytest.mark.slow
def test_one_short_position_in_returns_without_dates(book, tmp_path):
    (-book.losses[["S01"]]).to_csv(tmp_path / "returns.csv", index=False)
    (tmp_path / "lines.csv").write_text("Name,Value\nS01,-2.5\n")
    files = "--report", tmp_path / "page.html", "--export", tmp_path / "book.xlsx"
    options = "--kind=returns", "--positions", tmp_path / "lines.csv", *files
    result = result_of("analyze", tmp_path / "returns.csv", *options)
    assert result["book"]["worst_days"][0]["date"] == book.losses["S01"].argmin() + 1
    coming = result["levels"][0]["tomorrow"]
    own = coming["positions"]["S01"]
    assert [own["component_var"], own["incremental_var"]] == pytest.approx([coming["var"]] * 2)


@pytest.fixture(scope="module")
def backtest(book):
    (book.folder / "two.csv").write_text("Name,Value\nS02,-300\nS01,1000\n")
    options = (
        *book.start[1:],
        book.folder / "two.csv",
        "--window=200",
        "--refit=200",
        "--level=0.95",
    )
    return functools.partial(result_of, "backtest", *options)


def test_a_backtest_dates_its_exceedances_and_judges_the_last_year(book, backtest):
    result = backtest("--report", book.folder / "b.html", "--export", book.folder / "b.xlsx")
    totals = book.losses[["S01", "S02"]] @ [1000, -300]
    var = totals.rolling(200).apply(lambda x: np.sort(x)[189], raw=True).shift()
    beyond, plain = totals > var, result["levels"][0]["historical"]
    assert [x["date"] for x in plain["exceeded"]] == [str(x.date()) for x in totals.index[beyond]]
    assert [x["excess"] for x in plain["exceeded"]] == pytest.approx(
        (totals - var)[beyond].tolist()
    )
    count = beyond[-250:].sum()
    zone = ["green", "yellow", "red"][
        np.searchsorted([0.95, 0.9999], stats.binom.cdf(count, 250, 0.05))
    ]
    expected = {"observations": 250, "exceedances": count, "expected": 12.5, "zone": zone}
    assert plain["recent"] == pytest.approx(expected) and plain["zone"] != zone
    assert plain["exceeded"][0]["date"] in (book.folder / "b.html").read_text()
    rows = pd.read_excel(book.folder / "b.xlsx", "Exceedances", engine="openpyxl")
    rows = rows[rows["Method"] == "Plain history"]
    assert rows["Date"].tolist() == totals.index[beyond].tolist()


def test_a_backtest_over_a_horizon_has_no_overlap(book, backtest):
    result = backtest("--horizon=30")
    ends = book.prices[["S01", "S02"]][210::30]
    assert result["dates"] == [str(day.date()) for day in ends.index[1:]]
    assert result["losses"] == pytest.approx((-ends.pct_change()[1:] @ [1000, -300]).tolist())
    assert "over 30 periods" in result["convention"]


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        ("S01,5\nUnsued,7", (), "position 'Unsued' (did you mean 'Unused'?)"),
        ("S01,5\nS02,plenty\nS03,7", (), "'S02'"),
        ("S01,5\ns01,-5\nCash,3", (), "the book has no risk"),
        ("Cash,3", (), "the book has no risk"),
        ("S01,5", ("--weights=1",), "--weights is not for --positions"),
        ("S01,5", ("--aggregate=max",), "--aggregate max is not for --positions"),
        ("S01,5", ("--fill", "--no-fill"), "contradict"),
        ("S01,5", ("--horizon=0",), "--horizon must lie in [1, 260]"),
        ("S01,5", ("--export=out.csv",), "name it .xlsx"),
        ("S01,5", ("--kind=claims",), "--positions is not for --kind claims"),
    ],
)
def test_bad_input_is_refused_by_name(book, tmp_path, lines, options, message):
    outcome = command(*with_lines(book, tmp_path, f"Name,Value\n{lines}\n", *options))
    assert outcome.status == 1 and message in outcome.err


def test_no_output_overwrites_the_positions(book, tmp_path):
    book.lines.to_excel(tmp_path / "book.xlsx", index=False)
    outcome = command(*book.start, tmp_path / "book.xlsx", "--export", tmp_path / "book.xlsx")
    assert outcome.status == 1 and "would overwrite the positions" in outcome.err


def test_a_failed_export_leaves_the_old_file(book, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "old.xlsx").write_bytes(b"yesterday")
    monkeypatch.setattr("os.fsync", full)
    outcome = command(*book.start, book.folder / "book.csv", "--export", tmp_path / "old.xlsx")
    assert outcome.status == 1 and "No space left" in outcome.err
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"yesterday"]
