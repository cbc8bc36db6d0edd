"""Statuses, errors and limits, against closed forms and brute force."""

import math

import numpy as np
import pytest
from building import data_of
from scipy import optimize, special

import mrdsl


def variant(text, parent="cjs"):
    return mrdsl.parse(f"model m extends {parent}\n{text}")


def simulated(spec, true, **design):
    return mrdsl.load(spec).simulate(true, seed=1, **design).data


def test_jolly_seber_abundances_are_jollys():
    data = simulated("popan", {"phi": 0.75, "p": 0.5, "b": [0.4, 0.2, 0.2, 0.1, 0.1]}, occasions=5, animals=1500)
    rows = mrdsl.load("popan").set("phi ~ time", "p ~ time").fit(data, ci="wald").estimates
    seen, counts = data.histories > 0, data.counts
    for t in (1, 2, 3):
        now, before, later = seen[:, t], seen[:, :t].any(axis=1), seen[:, t + 1 :].any(axis=1)
        n, m, r, z = (counts[own].sum() for own in (now, now & before, now & later, ~now & before & later))
        assert rows.status[f"N[time={t + 1}]"] == "ok"
        assert rows.estimate[f"N[time={t + 1}]"] == pytest.approx(n / m * (m + n * z / r), rel=0.005)
    assert {*rows.status[["N[time=1]", "N[time=5]"]]} == {"confounded"}


def test_a_baseline_far_from_the_data_is_estimated():
    model = mrdsl.load("cjs").set("phi ~ yr")
    years = {"yr": [1981, 1982, 1983, 1984]}
    data = (
        mrdsl.load("cjs")
        .set("phi ~ time")
        .simulate({"phi": [0.8, 0.7, 0.6, 0.5], "p": 0.7}, occasions=5, animals=600, occasion=years, seed=1)
        .data
    )
    fit = model.fit(data)
    assert fit.estimates.status["phi.baseline"] == "ok" and "centre the covariate" in fit.warnings[0]


def test_a_derived_probability_has_limits_inside_its_range():
    model = variant("parameters { h : positive }\nobservations { alive -> 1 : exp(-h) }\nderived { P = exp(-h) }")
    row = model.fit(data_of(model, {"111": 12, "101": 1, "110": 6, "100": 9}), ci="wald").estimates.loc["P"]
    assert row.estimate + 1.96 * row.se > 1 > row.upper


def test_the_error_of_seen_over_p_includes_the_count():
    """Horvitz and Thompson's variance."""
    data = simulated("cjs", {"phi": 0.8, "p": 0.4}, occasions=4, animals=600)
    rows = variant("derived { N = seen(alive) / p }").fit(data).estimates
    n, p = data.counts @ (data.histories[:, 2] > 0), rows.loc["p"]
    variance = n * (1 - p.estimate) / p.estimate**2 + (n / p.estimate**2 * p.se) ** 2
    assert rows.se["N[time=3]"] == pytest.approx(math.sqrt(variance), rel=1e-4)


@pytest.mark.slow
def test_seen_over_p_covers_the_truth():
    study, model = mrdsl.load("popan"), variant("derived { N = seen(alive) / p }")
    true, covered = {"phi": 0.8, "p": 0.4, "b": [0.4, 0.15, 0.15, 0.15, 0.15]}, 0
    for seed in range(400):
        drawn = study.simulate(true, occasions=5, animals=900, seed=seed)
        row = model.fit(drawn.data, ci="wald").estimates.loc["N[time=4]"]
        covered += row.lower <= drawn.truth.value["N[time=4]"] <= row.upper
    assert abs(covered / 400 - 0.95) < 3 * math.sqrt(0.95 * 0.05 / 400)


def test_small_groups_are_integrated_as_by_brute_force():
    """Nests of three chicks, all surely seen if alive: a binomial with a logit-normal chance."""
    nests = [0] * 14 + [1] * 10 + [2] * 12 + [3] * 20
    rows = [("11" if chick < alive else "10", 1) for alive in nests for chick in range(3)]
    model = mrdsl.load("cjs").set("phi ~ 1 + (1 | nest)", "p = 1")
    fit = model.fit(data_of(model, rows, nest=[f"n{i // 3}" for i in range(len(rows))]), ci="wald")
    z, alive = np.linspace(-9, 9, 2001), np.array(nests)[:, None]

    def deviance(x):
        phi = special.expit(x[0] + x[1] * z)
        return -2 * np.log(phi**alive * (1 - phi) ** (3 - alive) @ special.softmax(-(z**2) / 2)).sum()

    best = optimize.minimize(deviance, [0, 1], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10})
    assert fit.statistics["neg2lnl"] == pytest.approx(best.fun, abs=1e-3)
    assert fit.estimates.estimate["phi.sd_nest"] == pytest.approx(best.x[1], rel=1e-3)


def test_slopes_on_both_rates_get_several_starts(shared_data):
    fit = mrdsl.load("cjs").set("phi ~ w", "p ~ w").fit(shared_data / "traps" / "two_peaks.csv")
    assert fit.statistics["neg2lnl"] == pytest.approx(162.771615, abs=1e-4)  # the other peak is at 163.596


def test_the_bootstrap_keeps_infinite_abundances():
    """With two recaptures, a replicate has none about one time in seven."""
    model = mrdsl.load("closed_m0")
    data = data_of(model, {"100": 10, "010": 11, "001": 9, "110": 1, "011": 1})
    fit = model.fit(data, ci="bootstrap", replicates=100, workers=1)
    assert fit.estimates.upper["N"] == math.inf
    assert "no limit" in " ".join(fit.warnings)


def test_aliased_coefficients_are_not_ok():
    model = mrdsl.load("cjs").set("phi ~ rain + time")
    data = simulated("cjs", {"phi": 0.7, "p": 0.6}, occasions=5, animals=400, occasion={"rain": [3, 1, 4, 1.5]})
    status = model.fit(data).estimates.status
    assert (status["phi.rain"], status["phi[time=2]"]) == ("confounded", "ok")


def test_no_larger_study_is_promised_where_an_age_is_never_seen():
    model = mrdsl.parse("""model ages
        states { chick, yearling, adult, dead }
        parameters { s0, s1, s, p1, p : probability }
        entry first_capture
        transitions { chick -> yearling : s0 ; yearling -> adult : s1 ; chick, yearling -> dead : rest
                      adult -> dead : 1 - s }
        observations { chick -> C : 1 ; yearling -> Y : p1 ; adult -> A : p }""")
    true = {"s0": 0.5, "s1": 0.7, "s": 0.8, "p1": 0, "p": 0.6}
    warnings = " ".join(model.fit(model.simulate(true, occasions=6, animals=900, first={"C": 1}, seed=1).data).warnings)
    assert "With p1 on a boundary, s0 and s1 cannot be estimated. The product" in warnings
    assert "larger study" not in warnings


def test_a_whole_abundance_is_not_averaged_with_a_part():
    data = simulated("closed_m0", {"p": 0.3}, occasions=5, animals=200, groups={"Sex": ["F", "M"]})
    result = mrdsl.compare(data, "closed_m0", vary=["p ~ 1 ; sex"], workers=1)
    rows = result.averaged[result.averaged.index.str.startswith("N[")]
    assert len(rows) == 2 and (abs(rows.estimate - 200) < 3 * rows.se).all() and (rows.se < 15).all()


def test_an_option_that_does_nothing_is_named():
    data = simulated("cjs", {"phi": 0.7, "p": 0.6}, occasions=5, animals=400)
    warnings = " ".join(mrdsl.load("cjs").prior("phi ~ Beta(9, 1)").fit(data, draws=50, replicates=20).warnings)
    assert "no use for --draws, --prior" in warnings
    assert "--replicates has no effect" in warnings


@pytest.mark.parametrize(("chance", "status"), [(1e-8, "ok"), (0.5, "confounded")])
def test_only_a_setting_with_weight_can_confound(chance, status):
    """With the switch on, only the product of phi and stay can be estimated."""
    model = variant(f"""parameters {{ on : indicator ; stay : probability }}
        transitions {{ alive -> alive : phi * (1 - on * (1 - stay)) }}
        priors {{ on ~ Bernoulli({chance}) }}""")
    data = simulated("cjs", {"phi": 0.7, "p": 0.6}, occasions=5, animals=400)
    assert model.fit(data, "pymc", seed=1, draws=500, tune=500).estimates.status["phi"] == status
