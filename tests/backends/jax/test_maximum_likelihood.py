"""Fits whose answers are published, or have a closed form."""

import json
import math

import numpy as np
import pytest
from building import data_of, rows_of
from scipy.optimize import brentq, minimize
from scipy.special import expit
from scipy.stats import binom, chi2, norm

import mrdsl

# With p = 1 on two occasions, survival is a binomial proportion.
KNOWN = mrdsl.load("cjs").set("p = 1")


@pytest.fixture(scope="module")
def dipper(shared_data):
    return mrdsl.read(shared_data / "field/dipper.inp", groups={"sex": ["M", "F"]})


def test_the_dipper_as_program_mark_has_it(cli, shared_data):
    status, output, _ = cli("fit", "cjs", shared_data / "field/dipper.inp", "--groups", "sex=M,F", "--json")
    result = json.loads(output)
    assert status == 0 and (result["data"]["animals"], result["data"]["occasions"]) == (294, 7)
    summary = [result["fit"][key] for key in ("neg2lnl", "parameters", "sample_size", "aicc")]
    assert summary == pytest.approx([666.83766, 2, 426, 670.86603], abs=1e-5)
    found = [[row[key] for key in ("estimate", "se")] for row in result["estimates"]]
    np.testing.assert_allclose(found, [[0.5602430, 0.0251330], [0.9025835, 0.0285857]], atol=2e-7)


def test_the_last_survival_and_detection_are_confounded(dipper):
    fit = mrdsl.load("cjs").set("phi ~ time", "p ~ time").fit(dipper)
    shown = fit.estimates[fit.estimates.name.isin(["phi", "p"])]
    assert fit.statistics["parameters"] == 11
    assert list(shown.index[shown.status == "confounded"]) == ["phi[time=6]", "p[time=7]"]
    assert "phi[time=6] and p[time=7] cannot be told apart; their product is 0.531" in fit.warnings[0]


def test_confounding_is_found_before_there_are_data(cli):
    status, output, _ = cli("check", "cjs", "--set", "phi ~ time", "--set", "p ~ time", "--occasions", 7, "--json")
    study = json.loads(output)["study"]
    assert status == 0 and (study["estimable"], study["confounded"]) == (11, ["phi[time=6]", "p[time=7]"])


def test_both_problems_of_unseen_yearlings_are_found():
    found = mrdsl.load("msjs_age5").set("phi ~ 1", "p ~ 1", "p_juv[state = yearling] = 0").estimable(6)
    product = "phi_juv[state=chick] and phi_juv[state=yearling]"
    assert any(product in sentence and "product" in sentence for sentence in found.explanations)
    assert {"p_juv[state=chick]", "Nsuper"} <= set(found.confounded)
    assert not {"phi", "p", "N_adult[time=3]"} & set(found.confounded)


def test_abundance_with_losses_on_capture_and_its_error(shared_data):
    rows = rows_of(mrdsl.load("popan").fit(shared_data / "field/capsid.inp"))
    assert rows["Nsuper"][1:3] == pytest.approx((2035.248, 58.756), abs=2e-3)


def test_the_error_of_a_conditional_abundance_includes_sampling():
    text = "model m\nstates { alive }\nparameters { p : probability }\nobservations { alive -> 1 : p }\n"
    model = mrdsl.parse(
        text + "entry superpopulation(likelihood = conditional) { alive : t == 1 }\nderived { N = ever(alive) }"
    )
    found = rows_of(model.fit(data_of(model, {"11": 30, "10": 25, "01": 25})))["N"]
    # Of those seen, the share seen twice is p / (2 - p), and N = n (1 + q)^2 / (4 q) for that share q.
    n, q = 80, 30 / 80
    seen = 4 * q / (1 + q) ** 2
    variance = (n * (1 - 1 / q**2) / 4) ** 2 * q * (1 - q) / n + n * (1 - seen) / seen**2
    assert (found.estimate, found.se) == pytest.approx((n / seen, math.sqrt(variance)), rel=1e-5)
    spread = math.exp(norm.ppf(0.975) * math.sqrt(math.log(1 + variance / (n / seen - n) ** 2)))
    assert (found.lower, found.upper) == pytest.approx(
        (n + (n / seen - n) / spread, n + (n / seen - n) * spread), rel=1e-5
    )


def test_a_boundary_has_no_error_and_a_profile_interval():
    fit = KNOWN.fit(data_of(KNOWN, {"11": 20}))
    phi = fit.to_dict()["estimates"][0]
    assert (phi["status"], phi["se"], phi["upper"], fit.statistics["parameters"]) == ("boundary", None, 1, 1)
    assert phi["lower"] == pytest.approx(math.exp(-chi2.ppf(0.95, 1) / 40), rel=1e-4)


def test_profile_bootstrap_and_inflated_intervals():
    data = data_of(KNOWN, {"11": 70, "10": 30})

    def deviance(phi):
        return 2 * (binom.logpmf(70, 100, 0.7) - binom.logpmf(70, 100, phi)) - chi2.ppf(0.95, 1)

    profile = rows_of(KNOWN.fit(data, ci="profile"))["phi"]
    assert profile[3:5] == pytest.approx((brentq(deviance, 0.1, 0.7), brentq(deviance, 0.7, 0.99)), rel=1e-4)
    bootstrap = rows_of(KNOWN.fit(data, ci="bootstrap", replicates=400, workers=1))["phi"]
    assert bootstrap[3:5] == pytest.approx(binom.ppf([0.025, 0.975], 100, 0.7) / 100, abs=0.02)
    assert rows_of(KNOWN.fit(data, chat=4))["phi"].se == pytest.approx(2 * math.sqrt(0.21 / 100), rel=1e-6)


def test_too_few_data_are_told_from_confounding():
    model = mrdsl.load("cjs")
    fit = model.fit(data_of(model, {"1000": 9, "0100": 9}))
    assert "ok" not in set(fit.estimates.status) and fit.statistics["parameters"] == 2
    assert not any("No amount" in warning for warning in fit.warnings)


def test_the_better_of_two_peaks_is_found_and_the_other_reported(shared_data):
    fit = mrdsl.load("multistate_2").set("S ~ 1", "p ~ 1").fit(shared_data / "teaching/two_optima.inp")
    assert fit.statistics["neg2lnl"] == pytest.approx(408.53095, abs=1e-4)
    assert "408.531, 411.58" in fit.warnings[0]


def test_laplace_is_close_to_the_integral():
    model, survivors = KNOWN.set("phi ~ 1 + (1 | site)"), np.array([120, 150, 90, 170, 135, 100])
    rows = [(history, count) for k in survivors for history, count in (("11", k), ("10", 200 - k))]
    fit = model.fit(data_of(model, rows, site=[site for site in "abcdef" for _ in "12"]))
    z = np.linspace(-8, 8, 4001)[:, None]

    def exact(x):
        phi = expit(x[0] + x[1] * z)
        return -2 * np.log((phi**survivors * (1 - phi) ** (200 - survivors) * norm.pdf(z)).sum(0) * 0.004).sum()

    best, found = minimize(exact, [0, 1], method="Nelder-Mead", tol=1e-9), rows_of(fit)
    # Laplace's own error is of the order of 1 / 200 for each site.
    assert fit.statistics["neg2lnl"] == pytest.approx(best.fun, abs=0.03)
    assert [found["phi.baseline"].estimate, found["phi.sd_site"].estimate] == pytest.approx(
        [expit(best.x[0]), best.x[1]], abs=2e-3
    )
    assert found["phi.baseline"].se == pytest.approx(0.23 * math.sqrt((best.x[1] ** 2 + 1 / 42) / 6), rel=0.05)


def test_a_pool_that_is_too_small_is_reported():
    model = mrdsl.parse("model m extends js_occupancy\nentry removal(pool = n + 5)")
    data = mrdsl.load("popan").simulate({"phi": 0.8, "p": 0.3, "b": 0.25}, occasions=4, animals=400, seed=1).data
    assert any("pool limits the estimates" in warning for warning in model.fit(data, ci="wald").warnings)


def test_compare_ranks_tests_and_averages():
    data = data_of(KNOWN, [("11", 70), ("10", 30), ("11", 55), ("10", 45)], sex=list("FFMM"))
    result = mrdsl.compare(data, KNOWN, vary="phi ~ 1 ; sex")

    def neg2lnl(k, n):
        return -2 * (k * math.log(k / n) + (n - k) * math.log(1 - k / n))

    pooled, apart = neg2lnl(125, 200), neg2lnl(70, 100) + neg2lnl(55, 100)
    weight = expit(((pooled + 2 + 4 / 198) - (apart + 4 + 12 / 197)) / 2)
    assert list(result.table.index) == ["phi ~ sex", "phi ~ 1"]
    assert result.table.weight.iloc[0] == pytest.approx(weight)
    assert result.tests.p_value.tolist() == pytest.approx([chi2.sf(pooled - apart, 1)])
    assert result.averaged.estimate["phi[sex=F]"] == pytest.approx(weight * 0.7 + (1 - weight) * 0.625)


def test_nesting_is_found_from_the_designs():
    from mrdsl.workflows.compare.nesting import is_nested

    cjs = mrdsl.load("cjs")
    data = cjs.simulate(
        fill=True, occasions=5, animals=80, groups={"sex": "MF"}, covariates={"w": "Normal(0, 1)"}, seed=1
    ).data

    def nested(small, large):
        return is_nested(*(cjs.set(*changes.split(";")).bind(data) for changes in (small, large)))

    assert (
        nested("phi ~ t", "phi ~ time")
        and nested("phi ~ sex + time", "phi ~ sex * time")
        and nested("p = 0.5", "p ~ w")
    )
    assert not (
        nested("phi ~ sex", "phi ~ time") or nested("phi ~ w", "phi ~ sex * time") or nested("phi = 1", "phi ~ 1")
    )
    assert not nested("phi ~ sex", "p ~ time")


def test_likelihoods_that_cannot_be_compared_are_refused_or_made_alike():
    from mrdsl.workflows.compare.candidates import find_candidates

    popan = mrdsl.load("popan")
    data = popan.simulate(fill=True, occasions=4, animals=80, groups={"sex": "MF"}, seed=1).data
    with pytest.raises(mrdsl.MrdslError, match="conditioned differently"):
        mrdsl.compare(data, ["cjs", "popan"])
    with pytest.raises(mrdsl.MrdslError, match="not fitted to the same data"):
        mrdsl.compare(data, ["cjs", KNOWN], drop_impossible=True)
    candidates, notes = find_candidates([popan], ["phi ~ 1 ; sex"], data, False, False)
    assert [c.problem.layout.group_count for c in candidates] == [2, 2] and "apart by sex" in notes[0]
