"""Coverage of intervals, size and power of the tests, and log-likelihoods against peers.

The last study needs pyvinecopulib, and the folder of data sets in JAXRISK_DATA.
"""

import argparse
import itertools
import os
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import jaxrisk as rk
from jaxrisk import copulas, margins

DATA_SETS = {
    "eustockmarkets": ("prices", None),
    "usd_fx_rates": ("prices", None),
    "loss_alae": ("losses", ["loss", "alae"]),
    "danish_fire": ("losses", ["building", "contents", "profits"]),
}
PEER_COPULAS = {
    "gaussian": copulas.Gaussian,
    "student": copulas.StudentT,
    "clayton": copulas.Clayton,
    "gumbel": copulas.Gumbel,
    "frank": copulas.Frank,
    "joe": copulas.Joe,
    "bb1": copulas.BB1,
    "bb7": copulas.BB7,
}
PEER_MARGINS = {
    "prices": {margins.Normal: stats.norm, margins.StudentT: stats.t},
    "losses": {
        margins.Exponential: stats.expon,
        margins.LogNormal: stats.lognorm,
        margins.Gamma: stats.gamma,
        margins.Weibull: stats.weibull_min,
        margins.Lomax: stats.lomax,
        margins.GeneralizedPareto: stats.genpareto,
        margins.Burr: stats.burr12,
        margins.Pareto: stats.pareto,
    },
}


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def share(outcomes):
    mean = np.mean(outcomes)
    return f"{mean:.1%} ± {np.sqrt(mean * (1 - mean) / len(outcomes)):.1%}"


def draws(model, count, rows, seed):
    values = np.asarray(model.sample(jax.random.key(seed), count * rows))
    return values.reshape(count, rows, *values.shape[1:])


def coverage(count, rows=1000):
    families = (margins.LogNormal, margins.Weibull)
    truth = rk.Joint(copulas.Gumbel(2.0), [margins.LogNormal(0, 0.8), margins.Weibull(1.3, 2)])
    tvar = jax.jit(jax.value_and_grad(lambda joint: rk.tvar(rk.Sum(joint), 0.99)))
    true_tvar, reach = tvar(truth)[0], stats.norm.ppf(0.975)
    for method in ("ranks", "two-stage"):
        covered = []
        for data in draws(truth, count, rows, seed=1):
            fit = rk.fit_joint(data, copulas.Gumbel, families, method=method)
            value, gradient = tvar(fit.model)
            misses = np.array([float(fit.model.copula.theta) - 2, float(value) - float(true_tvar)])
            errors = np.array([float(fit.stderr.copula.theta), fit.standard_error(gradient)])
            covered.append(np.abs(misses) <= reach * errors)
        yield method, count, *map(share, np.transpose(covered))


def rejections(count, rows=150):
    cases = [
        (rk.fit_copula, copulas.Gumbel, copulas.Gumbel(2.0), count),
        (rk.fit_copula, copulas.Clayton, copulas.Gumbel(2.0), count // 5),
        (rk.fit_margin, margins.LogNormal, margins.LogNormal(0.0, 1.0), count),
        (rk.fit_margin, margins.LogNormal, margins.Weibull(1.0, 1.0), count // 5),
    ]
    for seed, (fit, family, truth, repeats) in enumerate(cases):
        rejected = []
        for index, data in enumerate(draws(truth, repeats, rows, seed)):
            key = jax.random.key(100 + index)
            test = rk.goodness_of_fit(fit(family, data), data, key, resamples=39, progress=False)
            rejected.append(test.p_value <= 0.05)
        yield test.test, family.__name__, repr(truth), repeats, share(rejected)


def false_alarms(count):
    """Default fits to data from a default family, whose notes should find no misfit."""
    claims = [margins.LogNormal(0, 1), margins.Lomax(2.5, 1), margins.Gamma(2, 1)]
    returns = [margins.StudentT(4.0), margins.Normal()]
    truths = [*claims, *returns, copulas.Gumbel(2.0), copulas.StudentT(0.5, 4.0, dim=3)]
    for seed, truth in enumerate(truths):
        fit = rk.fit_margin if isinstance(truth, rk.Risk) else rk.fit_copula
        alarms = [
            [bool(fit(None, data)._misfits) for data in draws(truth, count, rows, seed)]
            for rows in (100, 1500)
        ]
        yield repr(truth), count, *map(share, alarms)


def tied_coverage(count, rows=500):
    """Correlations of ratings, and of series that are unchanged on most days."""
    cuts = {"four ratings": lambda u: np.digitize(u, [0.1, 0.6, 0.9])}
    cuts["80% zeros"] = lambda u: np.where(abs(u - 0.5) < 0.4, 0, u - 0.5)
    for name, cut in cuts.items():
        tied = map(cut, draws(copulas.Gaussian(0.5), count, rows, seed=2))
        fits = [rk.fit_copula(copulas.Gaussian, data) for data in tied]
        rho, error = np.array([[fit.model.rho, fit.stderr.rho] for fit in fits]).T
        yield name, count, f"{rho.mean():.3f}", share(abs(rho - 0.5) <= 1.96 * error)


def copula_leads(values):
    import pyvinecopulib as pv

    for pair in itertools.combinations(values.T, 2):
        u = np.asarray(rk.pseudo_observations(np.column_stack(pair)))
        is_negative = stats.kendalltau(*u.T).statistic < 0
        for name, family in PEER_COPULAS.items():
            turn = 90 * (is_negative and name not in ("gaussian", "student", "frank"))
            peer = pv.Bicop(getattr(pv.BicopFamily, name), turn)
            peer.fit(np.asfortranarray(u))
            fit = rk.fit_copula(family, u, ranks=False, rotations=[turn])
            yield fit.loglik - peer.loglik(np.asfortranarray(u)), fit


def margin_leads(values, kind):
    for column, (family, peer) in itertools.product(values.T, PEER_MARGINS[kind].items()):
        x, held = (column[column > 0], {"floc": 0}) if kind == "losses" else (column, {})
        with warnings.catch_warnings(action="ignore"):
            theirs = peer.logpdf(x, *peer.fit(x, **held)).sum()
        fit = rk.fit_margin(family, x)
        yield fit.loglik - theirs, fit


def leads(folder):
    for name, (kind, columns) in DATA_SETS.items():
        values = rk.read_losses(folder / f"{name}.csv", kind, columns=columns).values
        studies = {"pyvinecopulib": copula_leads(values), "scipy": margin_leads(values, kind)}
        for peer, study in studies.items():
            results = sorted(study, key=lambda result: result[0])
            ends = (f"{lead:.2g} ({fit.family})" for lead, fit in (results[0], results[-1]))
            yield name, peer, len(results), sum(fit.converged for _, fit in results), *ends


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--intervals", type=int, default=1000, help="samples for the coverage")
    parser.add_argument("--tests", type=int, default=400, help="samples for the size of a test")
    parser.add_argument("--alarms", type=int, default=200, help="samples for alarms and for ties")
    arguments = parser.parse_args()
    rk.enable_x64()
    if arguments.intervals:
        header = ["Method", "Samples", "theta covered", "TVaR 0.99 covered"]
        print_table(header, coverage(arguments.intervals))
    if arguments.tests:
        header = ["Test", "Family", "Data", "Samples", "Rejected at 5%"]
        print_table(header, rejections(max(arguments.tests, 5)))
    if arguments.alarms:
        header = ["Data", "Samples", "Alarms, 100 rows", "Alarms, 1,500 rows"]
        print_table(header, false_alarms(arguments.alarms))
        print_table(["Data", "Samples", "Mean rho", "0.5 covered"], tied_coverage(arguments.alarms))
    if folder := os.environ.get("JAXRISK_DATA"):
        header = ["Data", "Peer", "Fits", "Converged", "Least lead", "Greatest lead"]
        print_table(header, leads(Path(folder)))


if __name__ == "__main__":
    main()
