"""For each public function with labelled arguments, a call whose answer no order may change.

A case takes `mix`, which shuffles the rows and columns of a pandas object or the keys of a dict.
"""

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxrisk as rk
from jaxrisk import copulas as c, margins as m
from jaxrisk.volatility import EWMA, GARCH

NAMES, KEY = ["bond", "gold", "tech"], jax.random.key(0)
RHO = pd.DataFrame([[1, 0.7, 0.1], [0.7, 1, -0.3], [0.1, -0.3, 1]], NAMES, NAMES)
random = np.random.default_rng(5)
DAYS = pd.bdate_range("2023-01-02", periods=80)
FRAME = pd.DataFrame(random.multivariate_normal([0, 0, 0], RHO, 80) * [1, 2, 5], DAYS, NAMES)
LOSS, CLAIMS = FRAME["gold"], np.exp(FRAME / [1, 2, 5])
COUNTS = pd.Series(random.integers(1, 5, 80), DAYS)
WEIGHTS = pd.Series([0.7, 0.2, 0.1], NAMES)
RISKS = {"bond": m.Normal(0, 1), "gold": m.Normal(1, 2), "tech": m.Normal(-1, 5)}
POINTS = pd.DataFrame([[0.2, 0.5, 0.9], [0.6, 0.1, 0.3]], columns=NAMES)
GAUSSIAN, TABLE = c.Gaussian(RHO), rk.Scenarios(FRAME)
JOINT = rk.Joint(GAUSSIAN, RISKS)
PAIR = c.Rotated(c.Gaussian(RHO.iloc[:2, :2]), 90)


def named(names, values):
    return np.array([values[names.index(name)] for name in NAMES])


def taus(copula, mix):
    joint = rk.Joint(copula, mix(RISKS), NAMES)
    return joint.copula.kendall_tau(), [each.sigma for each in joint.margins]


def fitted_joint(mix):
    capped = CLAIMS.clip(upper=3).iloc[:, :2]
    flags, limits = mix(capped >= 3), mix(pd.Series({"bond": 0.01, "gold": 0.02}))
    families = mix({"bond": m.Exponential, "gold": m.LogNormal})
    options = {"censored": flags, "truncation": limits, "weights": mix(COUNTS)}
    return rk.fit_joint(mix(capped), c.Independence, families, names=NAMES[:2], **options).model


def forecast(mix):
    models = {name: EWMA(decay) for name, decay in zip(NAMES, (0.8, 0.9, 0.97), strict=True)}
    fit = rk.forecast(mix(FRAME), mix(models))
    return named(fit.names, fit.sigma), rk.tvar(rk.Sum(fit.model, mix(WEIGHTS)), 0.9)


def rolling(mix):
    run = rk.rolling_forecast(mix(FRAME), mix(WEIGHTS), 0.9, 60, volatility=EWMA())
    return run.losses, run.var, run.tvar


def backtest(mix):
    var = 1 + FRAME["bond"].abs()
    test = rk.backtest(mix(LOSS), mix(var), 0.9, mix(1.5 * var))
    return test.exceedances, test.independence, test.pinball, test.shortfall


def weights(mix):
    bounds = mix(pd.Series([0.0, 0.3, 0.0], NAMES)), mix({"bond": 0.5, "gold": 1, "tech": 1})
    table = rk.Scenarios(mix(FRAME))
    found = (
        rk.optimal_weights(table, 0.9, bounds=bounds),
        rk.optimal_weights(table, 0.9, **limits(mix)),
        rk.optimal_weights(table, 0.9, "parity", budgets=mix(WEIGHTS)),
    )
    return [named(each.names, each.weights) for each in found]


def limits(mix):
    constraint = mix({"gold": 1, "tech": 2}), 0.35, None
    return {"constraints": [constraint], "current": mix(WEIGHTS), "turnover": 0.2}


def frontier(mix):
    found = rk.frontier(rk.Scenarios(mix(FRAME)), 0.9, 3, **limits(mix))
    return named(found.names, found.weights.T), found.tvar


def calibrated(mix):
    start, caps = pd.Series(1.0, NAMES), pd.Series([2.0, 3.0, 9.0], NAMES)
    return rk.calibrate(lambda x: x - 5, start, (0, mix(caps))).params


def drawn(plot, *arguments):
    axes = plot(*arguments, ax=Figure().subplots())
    parts = [each.get_xydata() for each in axes.lines] + [x.get_offsets() for x in axes.collections]
    return [np.unique(np.asarray(points), axis=0) for points in parts]


def points_of(method):
    return lambda mix: (method(mix(POINTS, rows=False)), method(mix(POINTS.iloc[0])))


def sample_of(measure):
    return lambda mix: measure(mix(LOSS), 0.9)


def bounds_of(function, at):
    return lambda mix: function(mix({"bond": mix(FRAME["bond"]), "gold": m.Normal()}), at)


CASES = {
    "Sum": lambda mix: rk.allocate(rk.Sum(TABLE, mix(WEIGHTS)), 0.9),
    "JointLaw.given": lambda mix: TABLE.given(mix({"bond": (0, None), "tech": (-9, 2)})).probs,
    "Scenarios": lambda mix: rk.allocate(
        rk.Sum(rk.Scenarios(mix(FRAME), mix(COUNTS / COUNTS.sum()), NAMES)), 0.9
    ),
    "View": lambda mix: rk.reweight(TABLE, rk.View(mix(WEIGHTS), mean=0.2)).probs,
    "reweight": lambda mix: (
        rk.reweight(rk.Scenarios(mix(FRAME)), rk.View("gold", 1)).effective_rows
    ),
    "Joint": lambda mix: taus(c.Rotated(c.Gaussian(mix(RHO)), 180), mix),
    "copulas.Gaussian": lambda mix: taus(c.Gaussian(mix(RHO)), mix),
    "copulas.StudentT": lambda mix: taus(c.StudentT(mix(RHO), 4), mix),
    "copulas.Mixture": lambda mix: c.Mixture(
        [c.Gaussian(mix(RHO)), c.Gaussian(mix(RHO**2))], [0.5, 0.5]
    ).logpdf(POINTS),
    "copulas.nearest_correlation": lambda mix: c.nearest_correlation(mix(RHO * 2, columns=False)),
    "margins.Discrete": lambda mix: m.Discrete(mix(LOSS), mix(COUNTS / COUNTS.sum())).mean(),
    "Compound.from_events": lambda mix: m.Compound.from_events(
        mix(COUNTS), mix(CLAIMS["gold"])
    ).mean(),
    "margins.Empirical": lambda mix: m.Empirical(mix(LOSS)).data,
    "fit_margin": lambda mix: (
        rk.fit_margin(
            m.Exponential,
            mix(CLAIMS["gold"].clip(upper=2)),
            weights=mix(COUNTS),
            censored=mix(CLAIMS["gold"] >= 2),
            truncation=mix(CLAIMS["gold"].clip(upper=1) / 2),
        ).model
    ),
    "fit_compound": lambda mix: (
        rk.fit_compound(
            mix(CLAIMS["gold"].clip(upper=2)),
            mix(2020 + COUNTS),
            severity=m.Exponential,
            censored=mix(CLAIMS["gold"] >= 2),
        ).model
    ),
    "Elliptical.from_tau": lambda mix: taus(c.Gaussian.from_tau(mix(RHO**3)), mix),
    "Elliptical.from_spearman": lambda mix: taus(c.StudentT.from_spearman(mix(RHO), df=4), mix),
    "fit_copula": lambda mix: (
        rk.fit_copula(
            c.StudentT, mix(FRAME, columns=False), fixed={"rho": mix(RHO)}, weights=mix(COUNTS)
        ).loglik,
        rk.fit_copula(c.Gaussian(mix(RHO)), FRAME, fixed=["rho"]).loglik,
    ),
    "fit_joint": fitted_joint,
    "pseudo_observations": lambda mix: rk.pseudo_observations(FRAME, mix(COUNTS)),
    "goodness_of_fit": lambda mix: (
        rk.goodness_of_fit(
            rk.fit_joint(FRAME.iloc[:, :2], c.Gaussian, (m.Normal, m.Uniform)),
            mix(FRAME.iloc[:, :2]),
            KEY,
            resamples=19,
        )
        .parts["bond"]
        .statistic
    ),
    "fit_volatility": lambda mix: rk.fit_volatility(EWMA, mix(LOSS), m.Normal).model,
    "Volatility.sigma": lambda mix: GARCH(0, 1, 0.2, 0.7).sigma(mix(LOSS)),
    "forecast": forecast,
    "rolling_forecast": rolling,
    "backtest": backtest,
    "optimal_weights": weights,
    "frontier": frontier,
    "calibrate": calibrated,
    "plot.exceedances": lambda mix: drawn(rk.plot.exceedances, mix(LOSS), mix(COUNTS)),
    "plot.ranks": lambda mix: drawn(rk.plot.ranks, JOINT, mix(FRAME)),
    "plot.qq": lambda mix: drawn(rk.plot.qq, m.Normal(), mix(LOSS)),
    "plot.mean_excess": lambda mix: drawn(rk.plot.mean_excess, mix(LOSS)),
    "plot.threshold_stability": lambda mix: drawn(rk.plot.threshold_stability, mix(LOSS), [-1]),
    "plot.tail": lambda mix: drawn(rk.plot.tail, m.Normal(), mix(LOSS)),
    "Joint.sample": lambda mix: JOINT.sample(KEY, 3, mix(pd.Series({"bond": 1.0, "tech": -2.0}))),
    "Scenarios.sample": lambda mix: TABLE.sample(KEY, 2, mix(FRAME.iloc[7, :2])),
    "Copula.conditional_cdf": lambda mix: PAIR.conditional_cdf(mix(POINTS.iloc[0, :2])),
    "cdf_bounds": bounds_of(rk.cdf_bounds, 2.0),
    "var_bounds": bounds_of(rk.var_bounds, 0.9),
    "tvar_bounds": lambda mix: rk.tvar_bounds(mix({"a": m.Normal(), "b": m.Normal(1, 2)}), 0.9),
    "distortion_measure": lambda mix: rk.distortion_measure(mix(LOSS), rk.Wang(0.5)),
    "estimate": lambda mix: rk.estimate(rk.tvar, mix(LOSS), 0.9),
    "sensitivities": lambda mix: rk.sensitivities(rk.tvar, x := mix(LOSS), 0.9)["data"] @ x,
    **{f"Joint.{name}": points_of(getattr(JOINT, name)) for name in ("cdf", "sf", "logpdf")},
    **{f"Scenarios.{name}": points_of(getattr(TABLE, name)) for name in ("cdf", "sf")},
    **{
        f"Copula.{name}": points_of(getattr(GAUSSIAN, name))
        for name in ("cdf", "sf", "pdf", "logpdf", "rosenblatt", "inverse_rosenblatt")
    },
    **{
        name: sample_of(getattr(rk, name))
        for name in (
            "value_at_risk",
            "tvar",
            "expected_shortfall",
            "cte",
            "median_of_tail",
            "expectile",
        )
    },
}

# These take no two things whose labels could be matched: only models, numbers, paths, or one array
# that is answered entry by entry. So do the families whose parameters are single numbers.
WITHOUT_LABELS = """
    AccuracyError AccuracyWarning DataError Copula Risk Fit Table Losses Max Min QMC Quadrature Wang
    ProportionalHazards allocate ccte covar north_south_var north_south_cvar simulate enable_x64
    reverse_stress read_events Compound.maximum
    dirichlet_kumaraswamy libby_novick_kumaraswamy treaty_premium load save read_table read_losses
    datasets.eustockmarkets copulas.Custom copulas.Rotated copulas.Vine margins.Compound
    margins.Custom margins.Layer margins.Retained margins.Mixture margins.Spliced
    margins.ZeroModified volatility.EWMA volatility.GARCH volatility.GJR plot.allocation
    plot.dependence plot.tornado plot.var_against_tau plot.vine Copula.from_tau Copula.kendall_tau
    Copula.sample Copula.spearman_rho Copula.tail_dependence Rotated.from_tau Vine.from_json
    Vine.to_json Vine.to_pandas Fit.interval Fit.standard_error Fit.to_pandas Fit.tree_flatten
    Fit.tree_unflatten Table.to_pandas Risk.cdf Risk.isf Risk.logpdf Risk.mean Risk.pdf Risk.ppf
    Beta.from_moments Gamma.from_moments LogNormal.from_moments Lomax.from_moments
    Normal.from_moments Weibull.from_moments
    Cover reinsure JointLaw.map JointLaw.select plot.frontier
    Copula.from_spearman Rotated.from_spearman margins.Truncated
    Risk.sample Risk.sf Risk.skewness Risk.std Risk.stop_loss Risk.support Risk.variance
"""
