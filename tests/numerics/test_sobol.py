import numpy as np
import pytest

from jaxrisk.numerics import sobol


@pytest.mark.parametrize(("dim", "bits"), [(1, 10), (40, 18), (1100, 12)])
def test_direction_numbers_are_those_of_scipys_engine(dim, bits):
    np.testing.assert_array_equal(sobol._from_table(dim, bits), sobol._from_engine(dim, bits))
