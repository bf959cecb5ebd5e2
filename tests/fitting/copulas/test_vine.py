import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxrisk as rk
from jaxrisk import copulas, margins
from jaxrisk.copulas import Vine
from tests.copulas.test_vine import MATRIX, gaussian_vine
from tests.fitting import samples

pytestmark = pytest.mark.usefixtures("never_compiled")
VINE, RHO = gaussian_vine()


def test_selection_reaches_the_aic_of_pyvinecopulib():
    closes = rk.datasets.eustockmarkets().to_pandas()
    losses = -closes.pct_change()[1:]
    fit = rk.fit_copula(Vine, losses)
    assert fit.aic < -4056.456808 + 10
    exported = Vine.from_json(fit.model.to_json())
    assert exported.logpdf(samples.ranks(losses)).sum() == pytest.approx(fit.loglik, abs=1e-4)
    labels = [text.get_text() for text in rk.plot.vine(fit, ax=Figure().subplots()).texts]
    assert set(closes) < set(labels)


def test_a_refit_has_the_standard_errors_of_partial_correlations():
    """From ranks, a normal correlation has the standard error (1 - rho^2) / sqrt(n)."""
    data = samples.elliptical(np.array(RHO), 4000, 0)
    fit = rk.fit_copula(VINE, data)
    found, errors = (
        [pair.rho for tree in x.pairs for pair in tree] for x in (fit.model, fit.stderr)
    )
    expected = (1 - np.array([0.5, 0.6, 0.3]) ** 2) / np.sqrt(4000)
    np.testing.assert_allclose(errors, expected, rtol=0.06)
    assert (np.abs(np.array(found) - [0.5, 0.6, 0.3]) < 3 * expected).all()
    assert "X3,X1 | X2.rho" in str(fit)


def test_ties_stay_intervals_in_every_tree():
    data = stats.poisson([0.5, 1, 2]).ppf(samples.elliptical(np.array(RHO), 3000, 1))
    pairs = rk.fit_copula(VINE, data).model.pairs
    np.testing.assert_allclose(
        [pair.rho for tree in pairs for pair in tree], [0.5, 0.6, 0.3], atol=0.05
    )


def test_truncation_families_and_a_joint_fit():
    data = stats.norm.ppf(samples.elliptical(np.array(RHO), 500, 2))
    fit = rk.fit_copula(Vine, data, truncation=1, families=[copulas.Gaussian])
    assert [pair._title for (pair, _) in fit.model.pairs] == ["Gaussian"]
    joint = rk.fit_joint(data, VINE, margins.Normal)
    assert joint.loglik == pytest.approx(joint.model.logpdf(data).sum())


def test_independent_pairs_and_identical_columns():
    data, nothing = samples.clayton(1.0, 50, 0, dim=3), copulas.Independence()
    fit = rk.fit_copula(Vine(MATRIX, [[nothing] * 2, [nothing]]), data)
    assert (fit.loglik, fit.parameters, fit.notes) == (0, 0, ())
    with pytest.raises(ValueError, match="X2 and X4 have identical ranks"):
        rk.fit_copula(Vine, np.c_[data, data[:, 1]])
