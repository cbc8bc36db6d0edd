"""Posteriors whose answers can be listed, integrated or looked up."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest
from building import data_of, rows_of
from enumeration import Animal, matches, tally
from scipy.special import betaln
from scipy.stats import beta, chisquare, nbinom

import mrdsl

KNOWN = mrdsl.load("cjs").set("p = 1")
SHORT = {"backend": "pymc", "seed": 1, "draws": 1000, "tune": 300}


def draws_of(fit, label):
    return fit.outcome.draws.values[:, :, list(rows_of(fit)).index(label)].ravel()


def test_a_conjugate_posterior_with_its_dic_and_loo():
    import arviz

    fit = KNOWN.prior("phi ~ Beta(3, 2)").fit(data_of(KNOWN, {"11": 14, "10": 6}), **SHORT)
    found, exact = rows_of(fit)["phi"], beta(17, 8)
    assert fit.converged and found[1:5] == pytest.approx((exact.mean(), exact.std(), *exact.interval(0.95)), abs=0.015)
    deviance = -2 * (14 * np.log(x := exact.rvs(10**5, random_state=0)) + 6 * np.log1p(-x))
    assert fit.statistics["dic"] == pytest.approx(deviance.mean() + deviance.var() / 2, abs=0.4)
    left_out = 14 * math.log(16 / 24) + 6 * math.log(7 / 24)
    loo = arviz.loo(fit.idata)
    assert float(loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(left_out, abs=0.15)
    table = mrdsl.compare(fit.problem.data, fit.model, **SHORT).table
    assert table.elpd_loo.iloc[0] == pytest.approx(left_out, abs=0.15)


def test_realised_counts_match_the_enumeration_of_an_augmented_model():
    text = "model m extends js_occupancy\nentry removal(pool = 4)\nconstraints { phi = 0.7 ; p = 0.4 ; gamma = 0.3 }"
    model, rows = mrdsl.parse(text), [("010", 1), ("100", -1)]
    fit = model.fit(data_of(model, rows), backend="pymc", seed=1, draws=5000, tune=10)
    animal = Animal(3, [lambda s, _: [("dead", 0.3)] * (s == "alive")], lambda s, _: [(("1", s), 0.4)] * (s == "alive"))
    paths = [
        p._replace(chance=p.chance * 0.3 * 0.7 ** (t - 1)) for t in (1, 2, 3) for p in animal.paths(t, "alive", {})
    ]

    def fates(history, lost):
        until = len(history.rstrip("0")) if lost else None
        own = [p for p in paths if matches(p, history, lost)]
        return [(p.chance, (*tally(p, "count", ("alive",), until), 1)) for p in own] + [(0.7**3, (0,) * 4)] * (
            history == "000"
        )

    exact = Counter()
    for pool in itertools.product(fates("010", False), fates("100", True), fates("000", False), fates("000", False)):
        exact[tuple(map(sum, zip(*(counts for _, counts in pool), strict=True)))] += math.prod(
            chance for chance, _ in pool
        )
    drawn = Counter(
        zip(*(draws_of(fit, label) for label in ("N[time=1]", "N[time=2]", "N[time=3]", "Nsuper")), strict=True)
    )
    assert set(drawn) <= set(exact)
    assert chisquare([drawn[key] for key in exact], [20000 * p / exact.total() for p in exact.values()]).pvalue > 0.01
    assert any("The pool decides N" in warning for warning in fit.warnings)


def test_with_no_pool_the_number_unseen_is_negative_binomial():
    model = mrdsl.load("popan").set("phi = 1", "p = 0.3", "b[time = 1] = 1")
    fit = model.fit(data_of(model, {"11": 3, "10": 8, "01": 9}), backend="pymc", seed=1, draws=5000, tune=10)
    exact = nbinom(20, 1 - 0.7**2, loc=20)
    assert rows_of(fit)["Nsuper"][1:3] == pytest.approx((exact.mean(), exact.std()), abs=0.15)


def test_a_dirichlet_prior_is_on_the_natural_scale():
    model = mrdsl.load("popan").set("phi = 1", "p = 1").prior("b ~ Dirichlet(2)")
    rows = rows_of(model.fit(data_of(model, {"111": 5, "011": 1, "001": 2}), **SHORT))
    assert [rows[f"b[time={t}]"].estimate for t in (1, 2, 3)] == pytest.approx([7 / 14, 3 / 14, 4 / 14], abs=0.01)


def test_the_probability_of_an_indicator_matches_the_marginal_likelihoods():
    model = mrdsl.parse(
        """model m extends cjs
        parameters { shared : probability ; own : probability ~ time ; varies : indicator }
        transitions { alive -> alive : (1 - varies) * shared + varies * own }
        constraints { p = 1 }
        priors { varies ~ Bernoulli(0.3) }"""
    )
    data = data_of(model, {"111": 20, "110": 20, "100": 15})
    odds = 0.3 / 0.7 * math.exp(betaln(41, 16) + betaln(21, 21) - betaln(61, 36))
    assert rows_of(model.fit(data, **SHORT))["varies"].estimate == pytest.approx(odds / (1 + odds), abs=0.01)

    def aicc(parameters, *counts):
        fitted = sum(k * math.log(k / (k + m)) + m * math.log(m / (k + m)) for k, m in counts)
        return -2 * fitted + 2 * parameters * 95 / (95 - parameters - 1)

    odds = math.exp((aicc(1, (60, 35)) - aicc(2, (40, 15), (20, 20))) / 2)
    rows = rows_of(model.fit(data))
    assert (rows["varies"].estimate, rows["shared"].estimate) == pytest.approx((odds / (1 + odds), 60 / 95), rel=1e-5)


def test_a_posterior_says_what_only_its_prior_decides():
    model = mrdsl.load("cjs")
    fit = model.fit(data_of(model, {"11": 30, "10": 30}), **SHORT)
    assert set(fit.estimates.status) == {"confounded"} and any("cannot be told apart" in w for w in fit.warnings)


def test_a_short_run_is_not_called_converged(cli, tmp_path):
    (tmp_path / "d.inp").write_text("111 5;\n101 4;\n110 6;\n100 9;\n")
    status, output, errors = cli("fit", "cjs", tmp_path / "d.inp", "--backend", "pymc", "--draws", 10, "--seed", 1)
    assert status == 1 and "DID NOT CONVERGE" in output and "Raise --draws" in errors


def test_no_chain_stays_on_the_false_peak_where_the_pool_empties_at_once():
    model = mrdsl.load("msjs_age5").set("p_juv[state=chick] = 0.5", "p[time=1] = p[time=2]", "p[time=7] = p[time=6]")
    study = model.simulate(occasions=7, animals=800, fill=True, seed=1)
    fit = model.fit(study.data, **SHORT | {"chains": 8, "draws": 50})
    assert fit.idata.posterior["Nsuper"].mean("draw").values == pytest.approx(800, rel=0.15)


def test_the_model_is_pymcs_own_with_named_dimensions():
    import pymc as pm

    model = mrdsl.load("cjs").set("phi ~ sex + time", "p ~ time")
    built = model.compile("pymc", data_of(model, [("1101", 3), ("1010", 2), ("1110", 4)], sex=list("FMM")))
    assert isinstance(built, pm.Model) and built.named_vars_to_dims["phi"] == ("sex", "phi_time")
    assert (built.coords["sex"], built.coords["phi_time"], built.coords["p_time"]) == (("F", "M"), (1, 2, 3), (2, 3, 4))


def test_leislers_bats_as_kery_and_schaub_have_them(shared_data):
    fit = mrdsl.load("js_random_survival").fit(shared_data / "field/leisleri.txt", **SHORT)
    published = {"p": (0.725, 0.030), "mean_phi": (0.743, 0.039), "sigma2": (0.477, 0.350), "Nsuper": (205.896, 6.576)}
    for label, (mean, sd) in published.items():
        found = rows_of(fit)[label]
        assert abs(found.estimate - mean) < sd / 4 and found.se == pytest.approx(sd, rel=0.2), label
