"""The standard models of the library against their closed forms and textbook likelihoods."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import digamma
from scipy.stats import binom

import mrdsl


def table(counts):
    return pd.DataFrame({"ch": list(counts), "freq": list(counts.values())})


def column(fit, name, field="estimate"):
    return fit.estimates[field][fit.estimates.name == name].to_numpy()


def conditional(spec, state):
    entry = f"entry superpopulation(likelihood = conditional) {{ {state} : (t == 1) }}"
    return mrdsl.parse(f"model given_seen extends {spec}\n{entry}")


def ldld(path):
    """The rows of a MARK file, as (codes, the numbers after them)."""
    rows = [line.split("*/")[-1].split() for line in path.read_text().replace(";", "").splitlines()]
    rows = [row for row in rows if row and row[0].isdigit()]
    return [([row[0][i : i + 2] for i in range(0, len(row[0]), 2)], row[1:]) for row in rows]


CLOSED = {"100": 31, "010": 22, "001": 12, "110": 14, "101": 9, "011": 6, "111": 5}


def test_lincoln_petersen():
    fit = conditional("closed_mt", "alive").fit(table({"11": 20, "10": 60, "01": 45}))
    assert column(fit, "N") == pytest.approx([80 * 65 / 20], rel=1e-6)
    # Seber's variance.
    assert column(fit, "N", "se") == pytest.approx([np.sqrt(80 * 65 * 60 * 45 / 20**3)], rel=1e-5)


@pytest.mark.parametrize(("spec", "catches"), [("closed_mt", [59, 47, 32]), ("closed_m0", [46, 46, 46])])
def test_darrochs_equation(spec, catches):
    def score(size):
        return digamma(size + 1) - digamma(size - 99 + 1) + np.log(1 - np.array(catches) / size).sum()

    assert column(mrdsl.load(spec).fit(table(CLOSED)), "N") == pytest.approx([brentq(score, 100, 1000)], rel=1e-6)


def test_zippins_removal_estimate():
    fit = conditional("closed_mb", "unmarked").fit(table({"11": 30, "10": 70, "01": 40}))
    found = fit.estimates.estimate[["N", "p", "c"]]
    assert list(found) == pytest.approx([100**2 / (100 - 40), 1 - 40 / 100, 30 / 100], rel=1e-6)


def test_two_hidden_classes_are_a_mixture_of_binomials():
    histories, caught = ["0000", "0100", "1001", "1110", "1111"], np.arange(5)
    found = mrdsl.load("closed_mh").probability(histories, {"pi": 0.3, "p_shy": 0.1, "p_bold": 0.6})
    assert found == pytest.approx(0.3 * 0.1**caught * 0.9 ** (4 - caught) + 0.7 * 0.6**caught * 0.4 ** (4 - caught))


def test_kaplan_meier_on_black_ducks(shared_data):
    path = shared_data / "teaching" / "blckduck.inp"
    codes = np.array([history for history, _ in ldld(path)])
    lived, at_risk = (codes == "10").sum(axis=0), (codes != "00").sum(axis=0)
    data = mrdsl.read(path, covariates=["adult", "weight", "wing", "condition"])
    weekly, constant = (mrdsl.load("known_fate").set(formula).fit(data) for formula in ("S ~ time", "S ~ 1"))

    curve = np.cumprod(lived / at_risk)
    greenwood = curve * np.sqrt(np.cumsum((at_risk - lived) / (at_risk * lived)))
    assert column(weekly, "survived") == pytest.approx(curve, abs=1e-5)
    assert column(weekly, "survived", "se") == pytest.approx(greenwood, abs=1e-4)
    pooled = lived.sum() / at_risk.sum()
    assert column(constant, "survived") == pytest.approx(pooled ** np.arange(1, 9), rel=1e-6)

    # Censoring factors out, so the two models differ by the binomial likelihood ratio.
    ratio = 2 * (binom.logpmf(lived, at_risk, lived / at_risk) - binom.logpmf(lived, at_risk, pooled)).sum()
    assert constant.statistics["neg2lnl"] - weekly.statistics["neg2lnl"] == pytest.approx(ratio, abs=1e-4)


def test_known_fate_with_late_entry_and_gaps():
    counts = {"101010": 9, "100011": 2, "110000": 3, "001100": 4, "001000": 5, "000010": 6, "101011": 1}
    fit = mrdsl.load("known_fate").set("S ~ time").fit(table(counts))
    assert column(fit, "S") == pytest.approx([12 / 15, 15 / 19, 15 / 18], rel=1e-6)


def test_brownies_estimates_from_dead_recoveries():
    released, recovered = np.array([900, 800, 1000]), np.array([[90, 50, 25], [0, 85, 40], [0, 0, 110]])
    counts = Counter()
    for i in range(3):
        marked = np.eye(3, dtype=int)[i]
        counts["".join(f"{m}0" for m in marked)] = released[i] - recovered[i].sum()
        for j in range(i, 3):
            counts["".join(f"{m}{int(t == j)}" for t, m in enumerate(marked))] = recovered[i, j]
    fit = mrdsl.load("dead_recoveries").set("S ~ time", "r ~ time").fit(table(counts))

    rate, by_year = recovered.sum(axis=1) / released, recovered.sum(axis=0)
    at_large = np.array([recovered[: i + 1, i:].sum() for i in range(3)])
    survival = (rate * (1 - by_year / at_large))[:-1] / rate[1:]
    assert column(fit, "f") == pytest.approx(rate * by_year / at_large, rel=1e-5)
    assert column(fit, "S")[:2] == pytest.approx(survival, rel=1e-5)
    assert list(column(fit, "S", "status")) == ["ok", "ok", "confounded"]
    assert fit.statistics["parameters"] == 5


def burnham(codes, S, p, r, F, here=True, time=None):
    """The chance of a live-dead history after its release, by recursion over the animal's fates."""
    time = next(t for t, code in enumerate(codes) if code != "00") if time is None else time
    later = codes[time + 1 :]
    dies = (1 - S[time]) * all(code == "00" for code in later)
    if codes[time][1] == "1":
        return dies * r[time]
    chance = dies * (1 - r[time])
    if not later:
        return chance + S[time]
    seen = later[0][0] == "1"
    if here:
        chance += S[time] * F * (p if seen else 1 - p) * burnham(codes, S, p, r, F, True, time + 1)
    if not seen:
        chance += S[time] * (1 - F * here) * burnham(codes, S, p, r, F, False, time + 1)
    return chance


def test_live_dead_has_burnhams_likelihood(shared_data):
    path = shared_data / "teaching" / "ld1.inp"
    fit = mrdsl.load("live_dead").set("S ~ time").fit(mrdsl.read(path, groups={"group": ["a", "b"]}))
    survival, (p, r, fidelity) = column(fit, "S"), fit.estimates.estimate[["p", "r", "F"]]
    wanted = sum(
        sum(map(int, counts)) * np.log(burnham(codes, survival, p, [r] * 8, fidelity)) for codes, counts in ldld(path)
    )
    assert fit.converged
    assert fit.statistics["neg2lnl"] == pytest.approx(-2 * wanted, rel=1e-10)


def test_recoveries_over_unequal_intervals():
    data = mrdsl.read(table({"110000": 1, "100100": 1, "100001": 1, "100000": 1}), intervals=[2, 0.5])
    alive = 0.6 ** np.array([0, 2, 2.5, 3.5])
    found = mrdsl.load("dead_recoveries").probability(data, {"S": 0.6, "r": 0.3})
    assert found == pytest.approx([*(-0.3 * np.diff(alive)), 1 - 0.3 * (1 - alive[-1])])


def test_transients_are_lower_survival_just_after_marking():
    histories = ["1000", "1100", "1011", "0101", "0010"]
    by_age = mrdsl.load("cjs").set("phi ~ factor(age >= 1)").probability(histories, {"phi": [0.6, 0.8], "p": 0.4})
    assert mrdsl.load("transients").probability(histories, {"tau": 0.25, "phi": 0.8, "p": 0.4}) == pytest.approx(by_age)


def test_random_temporary_emigration_only_lowers_detection():
    histories = ["1000", "1100", "1011", "0101"]
    true = {"S": 0.8, "p": 0.5, "leave": 0.3, "stay_away": 0.3}
    wanted = mrdsl.load("cjs").probability(histories, {"phi": 0.8, "p": 0.5 * 0.7})
    assert mrdsl.load("temporary_emigration").probability(histories, true) == pytest.approx(wanted)


def test_the_robust_design_models_the_first_count_given_that_it_is_not_zero():
    true, counts = {"S": 0.8, "p": 0.4, "leave": 0.3, "stay_away": 0.6}, binom.pmf(range(4), 3, 0.4)
    found = mrdsl.load("temporary_emigration_robust").probability("21", {k: true[k] for k in true if k != "stay_away"})
    assert found == pytest.approx(counts[2] / (1 - counts[0]) * 0.8 * 0.7 * counts[1])
