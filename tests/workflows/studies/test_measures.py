import math

import numpy as np
import pytest

from mrdsl.workflows.studies import measures


def test_performance_by_hand():
    true, estimate = np.array([10.0, 10, 20, 20]), np.array([11.0, 8, 23, 22])
    lower, upper = np.array([9, 7, 21, np.nan]), np.array([13, 10, 26, np.nan])
    found = measures.performance(true, estimate, np.array([1, 2, 3, np.nan]), lower, upper)
    expected = {
        "used": 4,
        "intervals": 3,
        "true": 15,
        "mean": 16,
        "bias": 1,
        "bias_mce": math.sqrt(14 / 3 / 4),
        "relative_bias": (0.1 - 0.2 + 0.15 + 0.1) / 4,
        "sd": math.sqrt(174 / 3),
        "se": 2,
        "mse": 4.5,
        "relative_mse": (0.01 + 0.04 + 0.0225 + 0.01) / 4,
        "width": 4,
        "coverage": 2 / 3,
        "coverage_mce": math.sqrt(2 / 27),
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize("true", [[0.0, 1.0], [np.nan, np.nan]])
def test_no_relative_bias_without_a_truth_to_divide_by(true):
    ones = np.ones(2)
    assert math.isnan(measures.performance(np.array(true), ones, ones, ones, ones)["relative_bias"])


def test_nothing_usable_gives_no_numbers():
    found = measures.performance(*np.zeros((5, 0)))
    assert (found.pop("used"), found.pop("intervals")) == (0, 0)
    assert all(map(math.isnan, found.values()))


def test_error_of_a_median_is_that_of_theory():
    found = measures.median("m", np.random.default_rng(1).normal(size=400_000))
    assert found["m_mce"] == pytest.approx(math.sqrt(math.pi / 2 / 400_000), rel=0.1)
