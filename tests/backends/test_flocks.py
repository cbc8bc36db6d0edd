"""share(...), against a sum over every joint fate of a tiny flock."""

import itertools
import math

import numpy as np
import pytest
from building import data_of, evaluated, random_theta, rows_of
from scipy.special import expit

import mrdsl
from mrdsl.backends.pymc.graphs import Graphs
from mrdsl.backends.pymc.sampling.nuts import sample

T = 3
FLOCKS = {"a": ["110", "100", "010"], "b": ["111", "011"]}
SMALL_JS = mrdsl.parse("model m extends group_js\nentry superpopulation(pool = 4, by = flock, inclusion = xi)")
MODELS = {
    "group_known_fate": mrdsl.load("group_known_fate"),
    "group_cjs": mrdsl.load("group_cjs"),
    "group_js": SMALL_JS,
}


def flock_data(model, flocks=FLOCKS):
    return data_of(
        model, [(h, 1) for own in flocks.values() for h in own], flock=[f for f in flocks for _ in flocks[f]]
    )


def joint_fates(value, flock, histories, pool):
    """Each joint fate's chance, and the number alive by occasion. A fate is (entry, last occasion alive), or None.

    With no histories, nothing is observed."""
    lives = [(a, b) for a in range(T) for b in range(a, T)]
    members = [*histories, *[None if not histories else "0" * T] * (pool - len(histories))]
    options = [[*lives, None] if pool else [(a, b) for a, b in lives if a == h.index("1")] for h in members]
    for fates in itertools.product(*options):
        chance, real = 1.0, [fate for fate in fates if fate]
        for history, fate in zip(members, fates, strict=True):
            if pool:
                xi = value[f"xi[flock={flock}]"]
                chance *= xi * value[f"tau[time={fate[0] + 1}]"] if fate else 1 - xi
            for t in range(T):
                alive = bool(fate) and fate[0] <= t <= fate[1]
                if history and (pool or t > fate[0]):
                    chance *= value["p"] * alive if history[t] == "1" else 1 - value["p"] * alive
                if alive and t < T - 1:
                    dead = sum(b < t for _, b in real) / sum(a <= t for a, _ in real)
                    phi = expit(value["beta0"] + value["beta1"] * dead + value[f"month[time={t + 1}]"])
                    chance *= phi if t < fate[1] else 1 - phi
        yield chance, np.array([sum(a <= t <= b for a, b in real) for t in range(T)])


@pytest.mark.parametrize("backend", ["jax", "pymc"])
@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_is_the_sum_over_joint_fates(name, backend):
    model, pool = MODELS[name], 4 * (name == "group_js")
    problem = model.bind(flock_data(model))
    found, value = evaluated(model, problem, backend, random_theta(problem))
    exact = sum(math.log(sum(chance for chance, _ in joint_fates(value, *item, pool))) for item in FLOCKS.items())
    assert found == pytest.approx(exact, rel=1e-11)
    if pool:
        alive = sum(chance * counts for chance, counts in joint_fates(value, "a", [], pool))
        np.testing.assert_allclose([value[f"N[flock=a, time={t}]"] for t in (1, 2, 3)], alive, rtol=1e-10)


@pytest.mark.parametrize("name", MODELS)
def test_with_no_effect_of_the_share_the_animals_are_independent(name):
    model = MODELS[name]
    child = f"model alone extends {name}\nlet phi = logistic(beta0 + month)\n"
    alone = mrdsl.parse(child + "entry superpopulation(pool = 4, by = flock, inclusion = xi)" * (name == "group_js"))
    both = [(own, own.bind(flock_data(own))) for own in (model.set("beta1 = 0"), alone)]
    coupled, independent = (evaluated(own, problem, "pymc", random_theta(problem))[0] for own, problem in both)
    assert coupled == pytest.approx(independent, rel=1e-12)


def test_the_gibbs_sampler_draws_the_flock_given_the_data():
    model = SMALL_JS.set("beta0 = 1", "beta1 = -3", "month = 0", "xi = 0.6", "epsilon = 0.5", "p ~ 1").prior(
        "p ~ Uniform(0.399, 0.401)"
    )
    rows = rows_of(model.fit(flock_data(model), backend="pymc", seed=1, draws=1000, tune=100, chains=2))
    value = {label: row.estimate for label, row in rows.items()} | {f"month[time={t}]": 0 for t in (1, 2)}
    value |= {"xi[flock=b]": 0.6}
    chances, counts = map(np.array, zip(*joint_fates(value, "b", FLOCKS["b"], 4), strict=True))
    found = [rows[f"N[flock=b, time={t}]"].estimate for t in (1, 2, 3)]
    assert found == pytest.approx(chances @ counts / chances.sum(), abs=0.05)


@pytest.mark.slow
def test_the_gibbs_sampler_agrees_with_nuts_on_the_exact_likelihood():
    model = mrdsl.parse("model m extends group_js\nentry superpopulation(pool = 8, by = flock, inclusion = xi)").set(
        "month = 0"
    )
    true = {"beta0": 1, "beta1": -2, "p": 0.6, "xi": 0.6, "epsilon": 0.6}
    data = model.simulate(true, occasions=4, animals=6, groups={"flock": range(8)}, seed=1).data
    rows, graphs = rows_of(model.fit(data, backend="pymc", seed=1)), Graphs(model.module("pymc"), model.bind(data))
    built, _ = graphs.module.build(graphs.block, graphs.layout)
    samples = sample(built, draws=1000, tune=500, chains=4, seed=1, progress=False)
    for name in ("beta0", "beta1", "p"):
        (exact,) = samples.evaluate([built[name]])
        assert rows[name][1:3] == pytest.approx((exact.mean(), exact.std()), abs=0.1 * exact.std()), name


def test_simulated_flocks_follow_the_likelihood():
    model = mrdsl.load("group_known_fate").set("month = 0")
    plan = {"occasions": 3, "releases": [2], "groups": {"flock": range(3000)}, "seed": 1}
    pairs = model.simulate({"beta0": 0.5, "beta1": -4}, **plan).data.histories.reshape(-1, 2, 3).sum(axis=1)
    assert pairs[pairs[:, 1] == 1, 2].mean() == pytest.approx(expit(0.5 - 4 / 2), abs=0.035)
    assert pairs[pairs[:, 1] == 2, 2].mean() / 2 == pytest.approx(expit(0.5), abs=0.035)


def test_crosscheck_holds_the_backends_together_on_small_flocks():
    assert SMALL_JS.crosscheck(flock_data(SMALL_JS), quick=True).agrees


def test_what_cannot_be_done_exactly_is_refused():
    cjs = MODELS["group_cjs"]
    with pytest.raises(mrdsl.DataError, match="differs from another of its flock"):
        cjs.set("p ~ sex").bind(data_of(cjs, [("11", 1), ("10", 1)], flock=["a", "a"], sex=["F", "M"]))
    with pytest.raises(mrdsl.SpecError, match="age makes the members of a group differ"):
        cjs.set("p ~ age").bind(flock_data(cjs))
    with pytest.raises(mrdsl.DataError, match="lost on capture"):
        cjs.bind(data_of(cjs, [("11", 1), ("10", -1)], flock=["a", "a"]))
    large = mrdsl.load("group_js")
    data = large.simulate(fill=True, occasions=10, animals=25, groups={"flock": range(6)}, seed=1).data
    with pytest.raises(mrdsl.DataError, match="too large for the exact likelihood.*\n.*--backend pymc"):
        large.fit(data)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["group_cjs", "group_js"])
def test_a_study_of_the_size_in_draghicis_thesis_converges(name):
    true = {"beta0": 1, "beta1": -1, "month.sd_time": 0.25, "p": 0.4, "xi": 0.455, "epsilon": 0.8}
    study = mrdsl.load("group_js").simulate(true, occasions=10, animals=25, groups={"flock": range(6)}, seed=1)
    fit = mrdsl.load(name).fit(study.data, backend="pymc", seed=1)
    assert fit.converged
    for beta in (rows_of(fit)[label] for label in ("beta0", "beta1")):
        assert beta.more["rhat"] < 1.02 and beta.more["ess"] > 400
        assert abs(beta.estimate - true[beta.row.name]) < 3 * beta.se
