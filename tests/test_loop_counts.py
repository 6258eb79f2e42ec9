"""A loop may take its number of turns from a rounded value."""

import numpy as np
from scipy import stats

from tests.support import assert_near, only, program


def test_a_sum_over_a_rounded_number_of_terms_is_right():
    found = only(
        program("return sum(1 / (k + 1) for k in range(int(gamma(4, 1) * 3)))").posterior()
    )
    masses = np.diff(stats.gamma(4, scale=3).cdf(np.arange(201)))
    sums = np.append(0, np.cumsum(1 / np.arange(1, 200)))
    mean = masses @ sums
    assert_near(found, mean, np.sqrt(masses @ (sums - mean) ** 2))
