"""Codes that stand for one another, and a `between` with one value inside bounds that move."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import mrdsl

AGED = pd.DataFrame({"ch": ["C0SA", "C00A", "00SA", "A0AA", "0C00", "0AA0", "C000"], "freq": [3, 2, 2, 6, 20, 9, 30]})
UNAGED = AGED.assign(ch=AGED.ch.str.replace("S", "A"))
TRUE = {"phi": 0.7, "p": 0.4, "phi_juv": [0.5, 0.6, 0.8], "p_juv": [0.5, 0.1, 0.3], "gamma": 0.1}


def test_an_unaged_bird_has_the_chances_of_both_its_ages():
    model = mrdsl.load("murrelet_6_cc")
    either = model.probability(mrdsl.read(pd.DataFrame({"ch": ["C0AA", "00A0"]})), TRUE)
    apart = model.probability(["C0SA", "00A0", "00S0"], TRUE)
    assert either == pytest.approx([apart[0], apart[1] + apart[2]], rel=1e-12)


def test_codes_are_one_only_where_the_data_or_the_model_call_for_it():
    six, five = mrdsl.load("murrelet_6_cc"), mrdsl.load("murrelet_5_cc")
    assert "S" in six.bind(AGED).data.codes and not six.bind(AGED).notes
    assert any("A is taken to stand for either" in note for note in six.bind(UNAGED).notes)
    assert any("S was read as A" in note for note in five.bind(AGED).notes)
    assert (five.bind(AGED).data.histories == five.bind(UNAGED).data.histories).all()
    # With no bird of two, nothing calls for it; and beside an S, an A at that age is a slip.
    assert "S" in six.bind(UNAGED.iloc[1:]).data.codes
    with pytest.raises(mrdsl.MrdslError, match="--recode S=A"):
        six.bind(pd.concat([AGED, UNAGED]))


def test_the_candidates_of_a_comparison_are_given_the_same_codes():
    from mrdsl.workflows.compare.candidates import find_candidates

    models = [mrdsl.load(f"murrelet_{n}_cc") for n in (5, 6)]
    for data in (AGED, UNAGED):
        five, six = find_candidates(models, [], mrdsl.read(data), False, True)[0]
        assert five.problem.data.codes == six.problem.data.codes == ("0", "C", "Y", "A")


@pytest.mark.slow
def test_five_states_and_six_are_compared_on_the_same_codes(tmp_path):
    models = [mrdsl.load(f"murrelet_{n}_cc").set("p_juv[state = chick] = 0.5") for n in (5, 6)]
    aged, unaged = (mrdsl.compare(data, models, ci="wald", starts=2) for data in (AGED, UNAGED))
    assert aged.table.neg2lnl.to_dict() == pytest.approx(unaged.table.neg2lnl.to_dict(), abs=1e-4)
    aged.fits["murrelet_6_cc"].save(tmp_path / "six")
    again = mrdsl.load_fit(tmp_path / "six")
    assert again.states().equals(aged.fits["murrelet_6_cc"].states())


@pytest.mark.parametrize(
    ("spec", "option", "words"),
    [
        ("multievent", "U + B", "one state gives two"),
        ("multievent", "X + B + N", "no state gives X"),
        ("msjs_age6", "A + 0", "cannot be here"),
        ("msjs_age6", "A", "two codes or more"),
        ("multistate_2", "1 + 2", "first seen that way"),
    ],
)
def test_codes_that_cannot_be_one_are_refused(spec, option, words):
    codes = mrdsl.load(spec).graph.codes
    option = f"{codes[1]} + {codes[2]}" if option == "1 + 2" else option
    with pytest.raises(mrdsl.MrdslError, match=words):
        mrdsl.parse(f"model own extends {spec}; observations(alike = {option})")


def pairs_neg2lnl(data, phi_f, phi_m, gamma):
    """Of pairs that are always seen while they live. `phi_f(row, time)`; infinite outside the bounds."""
    total = 0.0
    for row in data.itertuples():
        for time, (before, after) in enumerate(zip(row.ch, row.ch[1:], strict=False)):
            f, m = phi_f(row, time), phi_m
            both = f * m + gamma * np.sqrt(f * (1 - f) * m * (1 - m))
            together = {"B": both, "F": f - both, "M": m - both, "0": 1 - f - m + both}
            alone = {"F": {"F": f, "0": 1 - f}, "M": {"M": m, "0": 1 - m}, "0": {"0": 1}}
            if not min(together.values()) > 0:
                return np.inf
            total += row.freq * np.log((together if before == "B" else alone[before])[after])
    return -2 * total


PAIRS = pd.DataFrame(
    {
        "ch": ["BBB", "BBF", "BBM", "BB0", "BFF", "BF0", "BMM", "BM0", "B00"] * 2,
        "freq": [60, 9, 4, 14, 6, 2, 12, 5, 25, 30, 3, 9, 11, 3, 3, 16, 6, 31],
        "site": ["a"] * 9 + ["b"] * 9,
        "w": [0.5] * 5 + [1.5] * 8 + [2.0] * 5,
    }
)
ALWAYS_SEEN = "model own extends pair_bond; constraints { p_f = 1 ; p_m = 1 }; parameters { rho : real }"


@pytest.mark.parametrize(
    ("formula", "linked"),
    [
        pytest.param("time", lambda x, row, time: x[time], marks=pytest.mark.slow),
        ("site", lambda x, row, time: x[int(row.site == "b")]),
        pytest.param("w", lambda x, row, time: x[0] + x[1] * row.w, marks=pytest.mark.slow),
    ],
)
def test_a_shared_correlation_is_the_maximum_of_a_likelihood_with_one_number(formula, linked):
    def objective(x):
        with np.errstate(all="ignore"):
            return pairs_neg2lnl(PAIRS, lambda row, time: 1 / (1 + np.exp(-linked(x, row, time))), *x[2:])

    best = optimize.minimize(
        objective, [0.5, 0.3, 0.7, 0.2], method="Nelder-Mead", options={"xatol": 1e-7, "maxiter": 4000}
    )
    model = mrdsl.parse(ALWAYS_SEEN).set("rho = 0", f"phi_f ~ {formula}")
    assert any(f"gamma varies by {formula} only because its bounds do" in note for note in model.bind(PAIRS).notes)
    fit = model.set("gamma = shared").fit(PAIRS, ci="wald", starts=1)
    assert fit.statistics["neg2lnl"] == pytest.approx(best.fun, abs=1e-4) and not fit.warnings
    assert fit.estimates.estimate["gamma"] == pytest.approx(best.x[3], abs=1e-4)


@pytest.mark.slow
def test_a_shared_parameter_keeps_the_axes_of_its_own_formula_in_both_backends():
    model = mrdsl.load("pair_bond_time").set("gamma ~ site", "phi_m ~ site")
    assert model.crosscheck(PAIRS, quick=True).agrees
    rows = model.expected(PAIRS, {"phi_f": 0.7, "phi_m": 0.6, "p_f": 0.8, "p_m": 0.7, "gamma": 0.2, "rho": 0.1}).index
    assert [row for row in rows if row.startswith(("gamma[", "rho"))][:3] == ["gamma[site=a]", "gamma[site=b]", "rho"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (["phi_f = shared"], "is for a `between`"),
        (["gamma[time = 1] = shared"], "whole parameter"),
        (["gamma = shared", "phi_f ~ (1 | id)"], "no list of them"),
        (["gamma = shared", "gamma ~ w"], "its own formula"),
        (["phi_f ~ time", "gamma ~ time", "gamma[time = 1] = gamma[time = 2]"], "gamma = shared"),
    ],
)
def test_what_cannot_be_shared_is_refused(changes, words):
    with pytest.raises(mrdsl.MrdslError, match=words):
        mrdsl.load("pair_bond").set(*changes).bind(PAIRS)


def test_true_values_outside_the_bounds_are_refused_wherever_they_are_given():
    true = {"phi_f": 0.9, "phi_m": 0.5, "p_f": 0.6, "p_m": 0.6, "gamma": 0.9, "rho": 0.3}
    for method in (mrdsl.load("pair_bond").states, mrdsl.load("pair_bond").expected):
        with pytest.raises(mrdsl.MrdslError, match="where its bounds are"):
            method(PAIRS, true)


@pytest.mark.slow
def test_the_interval_of_an_estimate_on_a_moving_bound_is_its_profile():
    data = pd.DataFrame({"ch": ["BB", "BF", "B0"], "freq": [50, 20, 30]})
    gamma = mrdsl.parse(ALWAYS_SEEN).set("rho = 0").fit(data, starts=1).estimates.loc["gamma"]

    def profile(value):
        def objective(x):
            with np.errstate(all="ignore"):
                return min(pairs_neg2lnl(data, lambda *_: x[0], x[1], value), 1e9)

        return optimize.minimize(
            objective, [0.6, 0.6], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-9}
        ).fun

    best = -2 * (50 * np.log(0.5) + 20 * np.log(0.2) + 30 * np.log(0.3))
    assert gamma.status == "boundary" and gamma.upper > gamma.estimate + 0.05
    assert [profile(gamma.lower) - best, profile(gamma.upper) - best] == pytest.approx([3.841] * 2, abs=0.02)
