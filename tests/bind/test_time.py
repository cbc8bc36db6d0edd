"""Time is one value: intervals and covariates reach the occasions that they belong to."""

import math

import numpy as np
import pandas as pd
import pytest

import mrdsl

CJS = mrdsl.load("cjs")
BY_W = CJS.set("phi ~ w")
TRUE = {"phi.baseline": 0.5, "phi.w": 1.0, "p": 0.5}
W = [0.3, -1.2, 2.0]


def logistic(x):
    return 1 / (1 + math.exp(-x))


def table(occasions, **columns):
    """One animal, seen on three real occasions."""
    return pd.DataFrame({**{name: [code] for name, code in occasions.items()}, **{k: [v] for k, v in columns.items()}})


def numbered(first, values, stem="w"):
    return {f"{stem}{first + i}": value for i, value in enumerate(values)}


ALWAYS_SEEN = logistic(W[0]) * logistic(W[1]) / 4
YEARS = {"y2019": 1, "y2020": 1, "y2021": 1}


@pytest.mark.parametrize(
    ("occasions", "columns", "options"),
    [
        ({"ch": "111"}, numbered(1, W), {}),
        ({"ch": "111"}, numbered(0, W), {}),
        ({"ch": "111"}, numbered(0, W[:2], "W_"), {}),
        ({"ch": "111"}, numbered(2019, W), {}),
        (YEARS, numbered(2019, W), {"history": list(YEARS)}),
        (YEARS, numbered(2017, [9, 9, *W, 9]), {"history": list(YEARS)}),
        (YEARS, numbered(1, W), {"history": list(YEARS)}),
        ({"ch": "0111"}, numbered(1, [9, *W]), {"drop_dummy": True}),
        ({"ch": "0111"}, numbered(0, [9, *W]), {"drop_dummy": True}),
        ({"ch": "0111"}, numbered(2, W), {"drop_dummy": True}),
        ({"ch": "0111"}, numbered(1, W[:2]), {"drop_dummy": True}),
        ({"ch": "0111"}, numbered(2018, [9, *W]), {"drop_dummy": True}),
        ({"ch": "0111"}, {}, {"drop_dummy": True, "occasion": {"w": [9, *W]}}),
        (YEARS, {}, {"occasion_file": pd.DataFrame({"year": [2018, 2019, 2020], "w": [9, *W[:2]]})}),
        (YEARS, {}, {"occasion_file": pd.DataFrame({"year": [2021, 2020, 2019], "w": W[::-1]})}),
        ({"ch": "0111"}, {}, {"drop_dummy": True, "occasion_file": pd.DataFrame({"time": range(4), "w": [9, *W]})}),
    ],
)
def test_a_covariate_reaches_its_occasions(occasions, columns, options):
    data = mrdsl.read(table(occasions, **columns), **options)
    assert BY_W.probability(data, TRUE) == pytest.approx(ALWAYS_SEEN)


@pytest.mark.parametrize(
    ("histories", "columns", "options", "words"),
    [
        (["111", "101"], numbered(0, [1, 2, 3, 4]), {}, "either 0 or 1"),
        (["0111", "0101"], numbered(1, W), {"drop_dummy": True}, "either the dummy"),
        (["111", "101"], numbered(2015, [1, 2, 3, 4, 5]), {}, "no such names"),
    ],
)
def test_columns_that_could_be_matched_in_two_ways_are_refused(histories, columns, options, words):
    frame = pd.DataFrame({"ch": histories, **{name: [value, 7] for name, value in columns.items()}})
    with pytest.raises(mrdsl.DataError, match=words):
        BY_W.bind(mrdsl.read(frame, **options))


def test_the_matching_is_said():
    assert "w0 was taken as the first" in BY_W.bind(table({"ch": "111"}, **numbered(0, W))).notes[0]
    assert "no occasion for w4" in BY_W.bind(table({"ch": "111"}, **numbered(1, [*W, 1]))).notes[0]


def test_intervals_may_include_the_dummy_occasions():
    assert mrdsl.read(table({"ch": "0111"}), drop_dummy=True, intervals=[9, 2, 3]).intervals.tolist() == [2, 3]


def test_ldld_data_take_the_last_interval(tmp_path):
    collars, model = pd.DataFrame({"ch": ["1010", "1011", "1100"], "freq": [80, 10, 10]}), mrdsl.load("known_fate")
    fit = model.fit(mrdsl.read(collars, intervals=[0.25, 0.25]))
    assert fit.estimates.estimate["S"] == pytest.approx((1 - 20 / 190) ** 4, abs=1e-5)
    assert not any("last interval" in warning for warning in fit.warnings)
    fit.save(tmp_path)
    assert mrdsl.load_fit(tmp_path).refit().statistics == fit.statistics
    assert "last interval" in model.bind(mrdsl.read(collars, intervals=[0.25])).notes[0]


def test_other_models_refuse_it():
    with pytest.raises(mrdsl.DataError, match="3 occasions, but 3 intervals"):
        CJS.bind(mrdsl.read(table({"ch": "011"}), intervals=[1, 2, 3]))


@pytest.mark.parametrize(
    ("text", "true"),
    [
        ("parameters { g : probability }; entry removal(pool = n + 9) { alive : 1 - (1 - g) ^ dt }", {"g": 0.2}),
        (
            "parameters { h : positive ~ log(dt) }; entry removal(pool = n + 9) { alive : 1 - exp(-h) }",
            {"h.baseline": -math.log(0.8), "h.log(dt)": 1},
        ),
    ],
)
def test_recruits_arrive_in_the_interval_before(text, true):
    model = mrdsl.parse(f"model m extends popan; {text}")
    data = mrdsl.read(pd.DataFrame({"ch": ["111", "011", "001"]}), intervals=[3, 0.5])
    entering = -np.diff(0.8 ** np.array([0, 1, 4, 4.5]))
    assert model.probability(data, true | {"phi": 1, "p": 1}) == pytest.approx(entering / entering.sum())


def test_dt_cannot_mean_both_intervals_in_one_parameter():
    model = mrdsl.parse("model m extends popan; parameters { phi ~ dt }; entry removal(pool = n + 9) { alive : phi }")
    with pytest.raises(mrdsl.SpecError, match="both in entry and elsewhere"):
        model.bind(mrdsl.read(table({"ch": "111"}), intervals=[1, 2]))


@pytest.mark.parametrize(
    ("model", "words"),
    [(CJS.set("phi ~ t"), "`t` counts"), (CJS.set("phi ~ age"), "`age` counts"), (mrdsl.load("popan"), "f, lambda")],
)
def test_what_counts_occasions_is_named_when_intervals_differ(model, words):
    (note,) = model.bind(mrdsl.read(table({"ch": "111"}), intervals=[1, 2])).notes
    assert words in note
    assert not model.bind(mrdsl.read(table({"ch": "111"}), intervals=[2, 2])).notes
