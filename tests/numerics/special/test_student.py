import jax
import mpmath as mp
import numpy as np
import pytest

from jaxrisk.numerics.probability import Prob
from jaxrisk.numerics.special.student import student_logpdf, student_quantile, student_tails
from tests.numerics.special.test_beta import LEVELS, exact_tails


def exact_upper_tail(df, t):
    with mp.workdps(40):
        square = mp.mpf(t) ** 2
        return exact_tails(df / 2, 0.5, df / (df + square), square / (df + square))[0] / 2


@pytest.mark.parametrize("df", [1e-3, 0.3, 0.99, 1.0, 2.5, 4.0, 9.0, 30.0, 1e4, 1e8])
def test_tails_quantiles_and_density_match_mpmath(df):
    quantiles = np.asarray(student_quantile(df, LEVELS))
    np.testing.assert_array_equal(quantiles[:6], -quantiles[6:])
    for t, tail in zip(quantiles[6:], LEVELS.q[6:], strict=True):
        if t == np.inf:
            assert exact_upper_tail(df, 1e306) > tail
        else:
            assert exact_upper_tail(df, t) == pytest.approx(tail, rel=1e-12, abs=0)
    x = np.array([1e-30, 0.3, 1.0, 1.5, 1.9, 2.2, 2.3, 3.0, 8.0, 30.0, 1e9, 1e150])
    expected = [exact_upper_tail(df, t) for t in x]
    np.testing.assert_allclose(student_tails(df, x).q, expected, rtol=1e-12, atol=1e-305)
    with mp.workdps(40):
        v = mp.mpf(df)
        logs = [
            -(v + 1) / 2 * mp.log1p(t * t / v) - mp.log(v * mp.beta(v / 2, 0.5) ** 2) / 2 for t in x
        ]
    np.testing.assert_allclose(student_logpdf(df, x), np.array(logs, float), rtol=1e-13)


def test_derivatives_at_the_median_where_the_beta_argument_is_singular():
    hessian = jax.jit(jax.hessian(lambda v: student_quantile(v[0], Prob.of(v[1]))))
    slope = float(mp.diff(lambda df: mp.sqrt(df) * mp.beta(df / 2, 0.5), 3))
    np.testing.assert_allclose(hessian(np.array([3.0, 0.5])), [[0, slope], [slope, 0]], atol=1e-12)
