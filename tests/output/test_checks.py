import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, special, stats

import mrdsl
from mrdsl.analyses.posterior.overlap import overlap
from mrdsl.analyses.posterior.parameters import parameter_values
from mrdsl.analyses.posterior.predictive import features, predictive_checks
from mrdsl.analyses.posterior.prior import draw_present, draw_prior

STORED = Path(__file__).parent / "format_1" / "posterior"
HISTORIES = np.array([[1, 1, 0, 1], [1, 0, 1, 0], [0, 1, 1, 1], [0, 0, 1, 0], [1, 0, 0, 0], [0, 0, 0, 1]])


def prior_of(model, data=HISTORIES):
    problem = model.bind(data)
    return parameter_values(problem, draw_prior(problem.layout, 1500, np.random.default_rng(1)))


def follows(draws, law):
    return stats.kstest(draws, law.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("prior", "label", "law"),
    [
        ("p ~ Beta(2, 5)", "p", stats.beta(2, 5)),
        ("p ~ Uniform(0.2, 0.6)", "p", stats.uniform(0.2, 0.4)),
        ("phi.baseline ~ Beta(3, 1)", "phi.baseline", stats.beta(3, 1)),
        ("phi.t ~ Normal(1, 0.2)", "phi.t", stats.norm(1, 0.2)),
        ("phi.t ~ StudentT(3, 1, 2)", "phi.t", stats.t(3, 1, 2)),
        ("phi.sd_time ~ Gamma(2, 4)", "phi.sd_time", stats.gamma(2, scale=1 / 4)),
        ("phi.sd_time ~ Exponential(3)", "phi.sd_time", stats.expon(scale=1 / 3)),
        ("phi.sd_time ~ HalfNormal(2)", "phi.sd_time", stats.halfnorm(scale=2)),
        ("phi.sd_time ~ HalfStudentT(1, 2)", "phi.sd_time", stats.halfcauchy(scale=2)),
        ("phi.sd_time ~ LogNormal(-1, 0.5)", "phi.sd_time", stats.lognorm(0.5, scale=math.exp(-1))),
        ("b ~ Dirichlet(1, 2, 3, 4)", "b[time=3]", stats.beta(3, 7)),
        ("b ~ Dirichlet(0.1)", "b[time=1]", stats.beta(0.1, 0.3)),
    ],
)
def test_draws_follow_the_prior_as_written(prior, label, law):
    assert follows(prior_of(mrdsl.load("popan").set("phi ~ t + (1 | time)").prior(prior))[label], law)


def test_a_logit_normal_prior():
    drawn = prior_of(mrdsl.load("cjs").prior("p ~ LogitNormal(1, 0.5)"))["p"]
    assert follows(special.logit(drawn), stats.norm(1, 0.5))


@pytest.mark.parametrize("law", [stats.beta(200, 150), stats.beta(30, 10), stats.beta(4, 4), stats.beta(20, 1)])
def test_overlap_is_the_area_under_the_lower_density(law):
    rng = np.random.default_rng(1)
    grid = np.linspace(0, 1, 20001)
    exact = integrate.trapezoid(np.minimum(law.pdf(grid), 1), grid)
    assert overlap(rng.random(4000), law.rvs(8000, random_state=rng)) == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize(("spec", "pool"), [("js_occupancy", 306), ("js_multistate", 506)])
def test_uniform_removal_entry_leaves_out_a_product_of_uniforms(spec, pool):
    problem, rng = mrdsl.load(spec).bind(HISTORIES), np.random.default_rng(1)
    (present,) = draw_present(problem, draw_prior(problem.layout, 1000, rng), rng)
    expected = rng.binomial(pool, 1 - rng.random((20000, 4)).prod(axis=1))
    assert present.pool == pool
    assert stats.ks_2samp(present.draws, expected).pvalue > 1e-3


def test_features_by_hand():
    found = features(mrdsl.load("cjs").bind(HISTORIES).data)
    assert found["by_occasion"].reshape(4, 2)[:, 1].tolist() == [3, 2, 3, 3]
    assert found["by_sightings"].tolist() == [0, 3, 1, 2, 0]
    assert found["by_gap"].reshape(-1, 4).sum(axis=1)[:3].tolist() == [3, 2, 0]
    assert (found["never_resighted"], found["consecutive"]) == (2 / 5, 3 / 5)
    assert found["spread"] == pytest.approx(np.var([3, 2, 3, 1, 1, 1]))


def checked(spec, seed, spread, animals=700):
    model, rng = mrdsl.load(spec), np.random.default_rng(seed)
    true = {"phi": 0.85, "p.baseline": 0.4, "p.sd_id": spread} | ({"b": [0.3] + [0.1] * 7} if spec == "popan" else {})
    data = model.set("p ~ (1 | id)").simulate(true, occasions=8, animals=animals, seed=seed).data
    fit = model.fit(data, "pymc", draws=100, tune=150, chains=1, seed=seed)
    return {check.name: check for check in predictive_checks(fit.problem, fit.thetas(100), rng)}


@pytest.mark.parametrize("spec", ["cjs", pytest.param("popan", marks=pytest.mark.slow)])
def test_predictive_checks_are_calm_on_data_from_the_model(spec):
    checks = [check for seed in range(4) for check in checked(spec, seed, 0).values()]
    assert sum(bool(check.suggests) for check in checks) <= 1  # of 24; uniform p-values would give about 1
    assert 0.35 < np.mean([check.p for check in checks]) < 0.65


@pytest.mark.parametrize("spec", ["cjs", "popan"])
def test_predictive_checks_catch_heterogeneity(spec):
    checks = checked(spec, 1, 1.5, animals=2000)
    assert "animals differ" in checks["by_sightings"].suggests and "animals differ" in checks["spread"].suggests


def test_checks_of_a_real_posterior(posterior):
    checks = posterior.checks()
    found = json.loads(json.dumps(checks.to_dict(), allow_nan=False))
    assert [row["name"] for row in found["overlap"]] == ["phi", "p", *["gamma"] * 5]
    assert found["abundance_prior"]["groups"][0]["pool"] == posterior.problem.data.animals + 300
    assert not any(check["misfit"] for check in found["predictive"])
    assert any("prior of N is not vague" in warning for warning in found["warnings"])
    assert "Posterior predictive checks" in repr(checks)


def test_checks_of_a_saved_fit_are_the_same_each_time():
    first, second = (mrdsl.load_fit(STORED).checks().to_dict() for _ in range(2))
    assert first == second and first["replicates"] == 50


def test_a_posterior_that_is_its_prior_is_flagged():
    posterior = mrdsl.load_fit(STORED)
    draws = posterior.outcome.draws
    values = np.tile(draws.values, (1, 40, 1))
    values[:, :, 0] = np.random.default_rng(1).random(values.shape[:2])
    checks = replace(posterior, outcome=replace(posterior.outcome, draws=draws._replace(values=values))).checks()
    assert checks.overlaps[0].share > 0.9 and "more than 35% for phi (9" in checks.warnings[0]


def test_maximum_likelihood_has_no_posterior_to_check(optimum):
    with pytest.raises(mrdsl.MrdslError, match="no posterior"):
        optimum.checks()


def test_the_command_adds_the_checks_to_its_json(cli, tmp_path):
    (tmp_path / "birds.csv").write_text("ch,freq\n110,3\n101,1\n100,4\n011,2\n010,3\n")
    options = ["--backend", "pymc", "--draws", 50, "--tune", 100, "--chains", 1, "--seed", 1]
    _, output, error = cli("fit", "cjs", tmp_path / "birds.csv", *options, "--checks", "--json")
    checks = json.loads(output)["checks"]
    assert [(row["name"], row["weak"]) for row in checks["overlap"]] == [("phi", True), ("p", True)]
    assert checks["warnings"][0] in error
