"""A pool that is too small, one that decides the answer, and priors on the number ever present."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mrdsl

SHORT = {"chains": 2, "tune": 300, "draws": 400, "seed": 1}


def popan(animals, p):
    true = {"phi": 0.7, "p": p, "b": [0.4, 0.2, 0.2, 0.1, 0.1]}
    return mrdsl.load("popan").simulate(true, occasions=5, animals=animals, seed=1).data


def of_the_pool(fit):
    return [warning for warning in fit.warnings if "pool" in warning or "priors of entry" in warning]


def test_set_gives_the_pool_of_a_spec_that_is_written_so():
    data, written = popan(300, 0.5), "model own extends js_time; entry removal(pool = n + 3000) { alive : gamma }"
    changed = mrdsl.load("js_time").set("pool = n + 3000")
    assert changed.bind(data).pool == mrdsl.parse(written).bind(data).pool == data.animals + 3000
    assert mrdsl.load("js_superpopulation").set("pool = 2 * n").bind(data).pool == 2 * data.animals
    with pytest.raises(mrdsl.MrdslError, match="has no pool"):
        mrdsl.load("cjs").set("pool = n + 5")
    with pytest.raises(mrdsl.MrdslError, match="cannot depend on phi"):
        mrdsl.load("js_time").set("pool = n / phi")


def test_a_parameter_called_pool_can_still_be_fixed():
    text = "model own extends js_occupancy; parameters { pool : probability }; observations { alive -> 1 : p * pool }"
    model = mrdsl.parse(text).set("pool = 1")
    assert [own.target.name for own in model.graph.constraints] == ["pool"]


@pytest.mark.parametrize("backend", [pytest.param("jax", marks=pytest.mark.slow), "pymc"])
def test_the_remedy_for_a_small_pool_works(backend):
    data, options = popan(1500, 0.25), SHORT if backend == "pymc" else {"ci": "wald"}
    model = mrdsl.load("js_superpopulation").set("pool = n + 200")
    (warning,) = of_the_pool(model.fit(data, backend, **options))
    assert "too small" in warning
    again = model.set(warning.split('"')[1]).fit(data, backend, **options)
    assert not of_the_pool(again)
    assert abs(again.estimates.estimate["Nsuper"] - 1500) < 3 * again.estimates.se["Nsuper"]


@pytest.mark.parametrize(
    ("model", "animals", "p"),
    [
        (mrdsl.load("js_superpopulation"), 600, 0.02),  # no recaptures, so no upper limit
        (mrdsl.load("js_superpopulation").set("pool = n + 2000").prior("inclusion ~ Beta(200, 200)"), 1500, 0.25),
        (mrdsl.load("js_occupancy").set("gamma ~ 1", "pool = n + 100"), 400, 0.6),
    ],
)
def test_a_posterior_that_follows_the_pool_is_not_sent_after_a_larger_one(model, animals, p):
    (warning,) = of_the_pool(model.fit(popan(animals, p), "pymc", **SHORT))
    assert warning.startswith("The pool decides") and "superpopulation" in warning and "too small" not in warning
    assert not {"gamma", "psi", "inclusion"} & {*warning.partition(". ")[0].replace(",", " ").split()}


@pytest.mark.parametrize("name", ["js_occupancy", "js_multistate", "js_superpopulation"])
def test_an_ample_pool_raises_no_alarm(name):
    assert not of_the_pool(mrdsl.load(name).fit(popan(400, 0.6), "pymc", **SHORT))


@pytest.mark.parametrize("name", ["js_occupancy", "js_multistate", "msjs_age5"])
def test_the_entry_that_is_advised_can_be_written(name):
    from mrdsl.language.ir.slips import as_superpopulation

    entry, *parameters = as_superpopulation(mrdsl.load(name).graph).split("`")[1::2]
    model = mrdsl.parse(f"model own extends {name}\nparameters {{ {' ; '.join(parameters)} }}\n{entry}")
    assert model.graph.entry.pool is None and "Nsuper" in [own.name for own in model.graph.derived]


@pytest.mark.slow
def test_the_murrelet_chicks_are_the_pools_as_published_and_not_without_it(shared_data):
    data = shared_data / "simulated" / "murrelets.csv"
    (warning,) = of_the_pool(mrdsl.load("murrelet_6_cc").fit(data, "pymc", **SHORT))
    assert warning.startswith("The pool decides p_juv") and "Nsuper_chick" in warning and "N_adult" not in warning
    chicks = mrdsl.load("murrelet_superpopulation").fit(data, "pymc", **SHORT).estimates.loc["Nsuper_chick"]
    assert chicks.lower < 9694 < chicks.upper < 17000


CLOSED = pd.DataFrame({"ch": ["100", "010", "001", "110", "011", "101"], "freq": [30, 28, 33, 4, 3, 2]})
POOLED = "model pooled extends closed_m0; entry superpopulation(pool = 700) { alive : t == 1 }"


@pytest.mark.parametrize(
    ("spec", "prior", "law"),
    [
        ("closed_m0", "LogNormal(log(250), 0.2)", stats.lognorm(0.2, scale=250)),
        ("closed_m0", "Normal(300, 2)", stats.norm(300, 2)),
        ("huggins", "Uniform(50, 330)", stats.uniform(50, 280)),
        (POOLED, "Exponential(0.005)", stats.expon(scale=200)),
    ],
)
def test_the_posterior_of_n_is_the_closed_form_under_its_prior(spec, prior, law):
    """With p uniform, the posterior of N in M0 is its prior times N! / (N - n)! times Beta(caught + 1, missed + 1)."""
    size = np.arange(100, 701 if spec == POOLED else 5000)
    logs = special.gammaln(size + 1) - special.gammaln(size - 99) + special.betaln(110, 3 * size - 108)
    weights = special.softmax(logs + law.logpdf(size))
    mean = weights @ size
    sd = np.sqrt(weights @ (size - mean) ** 2)
    model = (mrdsl.parse if spec == POOLED else mrdsl.load)(spec).prior(f"N ~ {prior}")
    fit = model.fit(CLOSED, "pymc", chains=2, draws=3000, tune=400, seed=1)
    found = fit.estimates.loc["N"]
    assert abs(found.estimate - mean) < 4 * sd / np.sqrt(found.ess) and found.se == pytest.approx(sd, rel=0.08)
    assert law.cdf(found.upper) < 1 and not any("1/N" in line for line in fit.to_dict()["priors"])


def test_a_prior_on_one_group_leaves_the_other_its_default():
    data = pd.concat([CLOSED.assign(sex="F"), CLOSED.assign(sex="M")])
    model = mrdsl.load("closed_m0").set("p ~ sex").prior("N[sex = M] ~ Uniform(150, 160)")
    fit = model.fit(data, "pymc", **SHORT)
    assert 150 <= fit.estimates.lower["N[sex=M]"] < fit.estimates.upper["N[sex=M]"] <= 160
    assert fit.estimates.lower["N[sex=F]"] > 200
    assert model.crosscheck(data, quick=True).agrees


@pytest.mark.parametrize(
    ("spec", "changes", "prior", "words"),
    [
        ("js_occupancy", [], "Nsuper ~ Gamma(2, 0.01)", "entry superpopulation"),
        ("popan", [], "N ~ Gamma(2, 0.01)", "or on Nsuper"),
        ("msjs_superpopulation", [], "Nsuper_chick ~ Gamma(2, 0.01)", "or on Nsuper"),
        ("js_superpopulation", ["inclusion = 0.5"], "Nsuper ~ Gamma(2, 0.01)", "already sets"),
        ("popan", [], "Nsuper ~ Beta(2, 2)", "does not suit"),
        ("popan", [], "Nsuper ~ LogNormal(1000, 200)", r"log\(1000\)"),
        ("popan", [], "Nsuper ~ Uniform(0, 50)", "100 animals that were seen"),
        ("popan", [], "Nsuper[sex = M] ~ Gamma(2, 0.01)", "by = sex"),
        ("popan", ["p ~ weight"], "Nsuper ~ Gamma(2, 0.01)", "weight of unseen animals"),
    ],
)
def test_a_prior_on_a_count_that_cannot_hold_is_refused(spec, changes, prior, words):
    data = CLOSED.assign(sex=list("FMFMFM"), weight=[1.5, 2, 3, 4, 5, 6])
    with pytest.raises(mrdsl.MrdslError, match=words):
        mrdsl.load(spec).set(*changes).prior(prior).fit(data, "pymc", **SHORT)


def test_a_pool_is_not_blamed_where_the_prior_is_the_limit():
    model = mrdsl.load("closed_m0").set("pool = 200").prior("N ~ Uniform(100, 200)")
    assert not of_the_pool(model.fit(CLOSED, "pymc", **SHORT))
