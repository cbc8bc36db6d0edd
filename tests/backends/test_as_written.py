"""Where features meet, both backends give what the judge makes of the spec."""

import numpy as np
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from meeting import ENTRIES, Meeting

import mrdsl
from mrdsl.analyses.crosscheck.written import as_written


def judged(form, seed):
    """None if the spec is refused, as a random one may rightly be."""
    case = Meeting(form, seed)
    try:
        model = mrdsl.parse(case.text).with_merged(["B"])
        lines = as_written(model, model.bind(case.data(), drop_impossible=True), np.random.default_rng(seed))[0]
    except mrdsl.MrdslError:
        return None
    assert [line for line in lines if not line.agrees] == [], case.text
    return lines


@pytest.mark.parametrize("form", ENTRIES)
@settings(max_examples=1, phases=[Phase.generate])
@given(seed=st.integers(0, 10**6))
def test_backends_equal_the_judge(form, seed):
    assume(judged(form, seed))


@pytest.mark.slow
@pytest.mark.parametrize("form", ENTRIES)
def test_backends_equal_the_judge_on_more_specs(form):
    assert sum(bool(judged(form, seed)) for seed in range(30)) >= 15
