"""Formulas as RMark's users write them. Expected values are R 4's, or a likelihood written out by hand."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import mrdsl
from mrdsl.bind.derive.listing import list_rows
from mrdsl.bind.parameters.theta import Role
from mrdsl.inference.simulation.chances import expected_rows
from mrdsl.inference.simulation.truth import Truth
from mrdsl.language.ir.bases import column
from mrdsl.output.show.tables import formula_text

CJS = mrdsl.load("cjs")
X = pd.DataFrame({"ch": ["11", "10"] * 4, "x": [8, 9.5, 11, 12, 14, 15.5, 19, 23], "freq": [1, 2, 1, 3, 1, 1, 2, 1]})
# At x = 6, 10, 17 and 25: the first column, plus twice the second, and so on.
IN_R = {
    "poly(x, 3)": [-3.50409427, 0.275189699, -1.289243701, 8.164639725],
    "poly(x, 2, raw = TRUE)": [78, 210, 595, 1275],
    "bs(x, df = 5)": [-2.06690525, 1.28877429, 3.216486872, 5.748870344],
    "bs(x, knots = c(12, 16), degree = 2)": [-1.125, 0.875, 2.552875696, 4.601113173],
    "bs(x, df = 2, degree = 1)": [-0.5, 0.5, 1.454545455, 2.181818182],
    "ns(x, 3)": [0.0645362373, -0.03700833528, 1.207895055, 3.546899841],
    "ns(x, df = 1)": [-0.1069044968, 0.1069044968, 0.4810702354, 0.9086882225],
    "ns(x, knots = 13, Boundary.knots = c(9, 20))": [0.1046803588, -0.03197029598, 0.9235226599, 3.686128628],
    "scale(x)": [-1.686742395, -0.8114598548, 0.7202845902, 2.47084967],
}


@pytest.mark.parametrize("term", IN_R)
def test_a_basis_is_rs_inside_the_data_and_beyond(term):
    bases = CJS.set(f"phi ~ {term}").bind(X).layout.designs["phi"].covariates
    found = sum(i * column(basis, np.array([6.0, 10, 17, 25])) for i, (basis,) in enumerate(bases, 1))
    assert found == pytest.approx(IN_R[term], rel=1e-8)


def test_knots_of_the_occasions_come_from_those_on_which_the_parameter_acts():
    data = mrdsl.read(["111111", "101010"], occasion={"rain": [1, 2, 4, 8, 16, 99]})
    found = CJS.set("phi ~ ns(rain, 2)", "p ~ scale(t)").bind(data).layout.bases
    assert found["phi.ns(rain,2)"] == {"knots": [4], "ends": [1, 16]}
    assert found["p.scale(t)"] == {"centres": [4], "norms": [pytest.approx(np.std([2, 3, 4, 5, 6], ddof=1))]}


@pytest.mark.parametrize(
    ("written", "terms"),
    {
        "(a + b + c) ^ 2": "a + b + c + a:b + a:c + b:c",
        "a / b": "a + a:b",
        "(a + b) / c": "a + b + a:b:c",
        "a / (b + c)": "a + a:b + a:c",
        "a / b / c": "a + a:b + a:b:c",
        "(a + b + c) ^ 3 - a:b": "a + b + c + a:c + b:c + a:b:c",
        "(a * b + c) ^ 2": "a + b + c + a:b + a:c + b:c + a:b:c",
        "(1 | a / b)": "1 + (1 | a) + (1 | a:b)",
        "(x || a)": "1 + (1 | a) + (0 + x | a)",
        "(x | a)": "1 + (1 + x | a)",
    }.items(),
)
def test_operators_expand_as_in_r(written, terms):
    assert formula_text(CJS.set(f"phi ~ {written}").graph.parameter("phi").formula) == terms


@pytest.mark.parametrize(
    ("term", "levels", "counts"),
    [
        ("cut(x, 12, 19)", ("up to 12", "12 to 19", "over 19"), [7, 4, 1]),
        ("cut(x, c(0, 12, Inf), right = FALSE)", ("0 to 12", "12 and over"), [4, 8]),
    ],
)
def test_cut_puts_a_break_on_the_side_that_r_does(term, levels, counts):
    problem = CJS.set(f"phi ~ {term}").bind(X)
    assert problem.layout.covariates.levels[term.replace(" ", "")] == levels and problem.seen.tolist() == counts


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (["phi ~ x ^ 2"], r"I\(x \^ 2\)"),
        (["phi ~ x / 10"], r"I\(x / 10\)"),
        (["phi ~ poly(x, 8)"], "8 distinct values"),
        (["phi ~ bs(x, df = 2)"], "from 3 to"),
        (["phi ~ bs(x, knots = 30)"], "between 8 and 23"),
        (["phi ~ bs(x, df = 4, knots = c(10, 12))"], "make 5 degrees"),
        (["phi ~ scale(x, center = FALSE)"], "no such option"),
        (["phi ~ log(scale(x))"], "outermost"),
        (["phi ~ scale(x * t)"], "mixes numbers"),
        (["phi ~ cut(x, c(10, 15, 20))"], "in no class"),
        (["phi ~ cut(x, c(10, 20))"], "only one class"),
        (["phi ~ (time | id)"], "one number"),
        (["phi ~ (x + t | id)"], r"Write \|\|"),
        (["phi ~ (1 | time) + shared(1 | time)"], "already"),
        (["phi : probability(link = probit)"], "logit, cloglog"),
    ],
)
def test_what_cannot_be_meant_is_refused(changes, words):
    with pytest.raises(mrdsl.MrdslError, match=words):
        CJS.set(*changes).bind(X)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("phi ~ x / t", "For a ratio"),
        ("phi ~ cut(x, 12)", "not 12 classes"),
        ("phi ~ shared(1 | time)", "Only phi"),
        ("phi ~ (0 + I(x + 99) | time)", "Centre it"),
    ],
)
def test_what_may_not_be_meant_is_said(change, words):
    assert any(words in note for note in CJS.set(change).bind(X).notes)


LINKS = {
    "cloglog": lambda eta: 1 - np.exp(-np.exp(eta)),
    "loglog": lambda eta: np.exp(-np.exp(eta)),
    "log": np.exp,
}


@pytest.mark.parametrize("link", LINKS)
def test_a_link_gives_its_probabilities(link):
    true = {"phi.baseline": LINKS[link](-0.3), "phi.x": -0.05, "p": 1}
    found = CJS.set(f"phi : probability(link = {link}) ~ x").probability(X.assign(ch="11"), true)
    assert found == pytest.approx(LINKS[link](-0.3 - 0.05 * X.x), rel=1e-9)


def test_the_cloglog_link_finds_the_binomial_regression():
    """Two values of x and p = 1: the line passes through both shares."""
    data = pd.DataFrame({"ch": ["11", "10"] * 2, "x": [2000, 2000, 2002, 2002], "freq": [30, 70, 60, 40]})
    found = CJS.set("phi : probability(link = cloglog) ~ x", "p = 1").fit(data).estimates.loc["phi.x"]
    shares = np.array([0.3, 0.6])
    variances = shares / (100 * (1 - shares) * np.log(1 - shares) ** 2)
    assert found.estimate == pytest.approx(np.diff(np.log(-np.log(1 - shares)))[0] / 2, rel=1e-5)
    assert found.se == pytest.approx(np.sqrt(variances.sum()) / 2, rel=1e-4)


def test_the_log_link_says_when_it_levels_off():
    data = pd.DataFrame({"ch": ["11", "10", "11", "11"], "x": [1, 1, 2, 3], "freq": [50, 50, 90, 90]})
    fit = CJS.set("phi : probability(link = log) ~ x", "p = 1").fit(data, ci="wald")
    assert fit.converged and any("levels off" in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    ("changes", "true", "effects"),
    [
        (["phi ~ shared(1 | id)", "p ~ shared(1 | id)"], {"p.sd_id": 0.8}, lambda u, v, t: (0.8 * u, 0.8 * u)),
        (
            ["phi ~ correlated(1 | id)", "p ~ correlated(1 | id)"],
            {"phi.sd_id": 0.5, "p.sd_id": 0.8, "phi.cor_id": -0.6},
            lambda u, v, t: (0.5 * u, 0.8 * (-0.6 * u + 0.8 * v)),
        ),
        (
            ["phi ~ (t | id)"],
            {"phi.sd_id": 0.5, "phi.sd_id.t": 0.3, "phi.cor_id.t": 0.6},
            lambda u, v, t: (0.5 * u + 0.3 * t * (0.6 * u + 0.8 * v), 0),
        ),
    ],
)
def test_effects_of_the_animal_integrate_as_written(changes, true, effects):
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    total = 0
    for (u, a), (v, b) in itertools.product(zip(nodes, weights / weights.sum(), strict=True), repeat=2):
        phi, p = ([expit(logit(base) + effects(u, v, t)[i]) for t in (1, 2)] for i, base in enumerate((0.7, 0.4)))
        total += a * b * phi[0] * (1 - p[0]) * phi[1] * p[1]
    assert CJS.set(*changes).probability("101", {"phi": 0.7, "p": 0.4} | true) == pytest.approx(total, rel=1e-6)


def test_effects_of_time_have_the_covariance_that_is_reported():
    model = CJS.set("phi ~ correlated(1 | sex:time)", "p ~ correlated(1 | time:sex)")
    problem = model.bind(pd.DataFrame({"ch": "1111", "sex": ["F", "M"]}))
    layout, labels = problem.layout, [row.label for row in list_rows(problem, model.derive)]
    theta = np.random.default_rng(0).normal(size=len(layout.roles)) * (layout.roles != Role.DEVIATE)

    def rows(theta):
        return pd.Series(expected_rows(problem, Truth(layout, theta), model.derive), labels)

    cells = ["phi[sex=M, time=2]", "p[sex=M, time=2]", "p[sex=M, time=3]", "p[sex=F, time=2]"]
    units = np.eye(len(theta))[layout.places(Role.DEVIATE)]
    loadings = np.array([logit(rows(theta + unit)[cells]) - logit(rows(theta)[cells]) for unit in units])
    a, b, r, again = rows(theta)[["phi.sd_sex:time", "p.sd_time:sex", "phi.cor_sex:time", "p.cor_time:sex"]]
    expected = np.diag([a, b, b, b]) ** 2
    expected[0, 1] = expected[1, 0] = r * a * b
    assert loadings.T @ loadings == pytest.approx(expected, abs=1e-9) and r == again


@pytest.mark.slow
def test_random_slopes_are_fitted_by_their_marginal_likelihood():
    model = CJS.set("phi ~ x + (x | site)", "p = 1")
    true = {"phi": 0.6, "phi.x": 0.3, "phi.sd_site": 0.7, "phi.sd_site.x": 0.6, "phi.cor_site.x": 0.5}
    plan = {"groups": {"site": list(range(40))}, "covariates": {"x": "Normal(0, 1)"}, "animals": 30, "occasions": 2}
    data = model.simulate(true, seed=1, **plan).data
    fit, table = model.fit(data), data.to_frame()
    base, slope, a, b, r = fit.estimates.estimate[["phi.baseline", *list(true)[1:]]]
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    u, v = (own[..., None] for own in np.meshgrid(nodes, nodes))
    total = 0
    for _, site in table.groupby("site"):
        x, lived = site.x.to_numpy(float), (site.ch == "11").to_numpy()
        phi = expit(logit(base) + a * u + x * (slope + b * (r * u + np.sqrt(1 - r**2) * v)))
        total += np.log(weights @ np.where(lived, phi, 1 - phi).prod(axis=-1) @ weights / weights.sum() ** 2)
    assert fit.statistics["neg2lnl"] == pytest.approx(-2 * total, abs=1e-3)
    found = fit.estimates.loc[list(true)[1:]]
    assert (abs(found.estimate - list(true.values())[1:]) < 3 * found.se).all()
