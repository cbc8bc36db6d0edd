"""`model.compile("pymc", data)`, used as PyMC's own manual would use a model."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from meeting import ENTRIES, Meeting
from scipy.stats import chisquare

import mrdsl
from mrdsl.backends.pymc import backend
from mrdsl.backends.pymc.graphs import Graphs
from mrdsl.backends.pymc.sampling.nuts import Space
from mrdsl.bind.derive.listing import list_rows
from mrdsl.inference.simulation.chances import expected_rows
from mrdsl.inference.simulation.truth import Truth

DATA = pd.DataFrame({"ch": ["111", "101", "110", "100", "011", "010", "001"], "freq": [9, 4, 12, 20, 7, 11, 10]})
POPAN = mrdsl.load("popan")


@pytest.fixture(scope="module")
def popan():
    return POPAN.compile("pymc", DATA)


@pytest.fixture(scope="module")
def reference():
    return POPAN.fit(DATA, "pymc", seed=1, chains=2, draws=1500)


def at(model, variables, point):
    space = Space(model)
    return [own[0] for own in space.function(variables).evaluate(space.initial[None] + point)]


def test_each_animal_has_its_chance_given_that_it_was_seen(popan):
    phi, p, b, size, logs = at(
        popan, [*(popan[n] for n in ("phi", "p", "b", "Nsuper")), *popan.logp(popan["histories"], sum=False)], 0.3
    )
    chances = POPAN.probability([*DATA.ch, "000"], {"phi": phi, "p": p, "b": b})
    assert logs == pytest.approx(np.repeat(np.log(chances[:-1] / (1 - chances[-1])), DATA.freq))
    assert size == pytest.approx(73 / (1 - chances[-1]))
    assert tuple(popan.named_vars_to_dims["N"]) == ("time",) and popan.coords["time"] == (1, 2, 3)
    assert [variable.name for variable in popan.free_RVs] == ["phi", "p", "b.free"]


def held_to_the_fit(form, seed):
    case = Meeting(form, seed)
    try:
        model = mrdsl.parse(case.text)
        problem = model.bind(case.data(), drop_impossible=True)
        public = backend.build(module := model.module("pymc"), problem)
    except mrdsl.MrdslError:
        return False
    lean, theta = module.build(Graphs(module, problem).block, problem.layout)
    point = np.random.default_rng(seed).uniform(-0.3, 0.3, len(Space(lean).initial))
    ours, theirs = (Space(own).log_density().value_and_gradient(point)[0] for own in (public, lean))
    assert ours == pytest.approx(theirs, rel=1e-10), case.text
    if problem.layout.likelihood != "pool":  # There, its counts are given the number seen, and a maximum's are not.
        rows = list_rows(problem, model.derive)
        values = Space(lean).function([theta]).evaluate(point[None])[0]
        values = expected_rows(problem, Truth(problem.layout, values[0]), model.derive)
        for name in {row.name for row in rows if row.kind == "derived"}:
            found = Space(public).function([public[name]]).evaluate(point[None])[0].ravel()
            wanted = np.array([value for row, value in zip(rows, values, strict=True) if row.name == name])
            assert np.sort(found[~np.isnan(found)]) == pytest.approx(np.sort(wanted[~np.isnan(wanted)])), case.text
    return True


@pytest.mark.parametrize("form", ["doubt", "dirichlet", "full", "robust"])
def test_it_has_the_density_and_the_derived_quantities_of_a_fit(form):
    assert any(held_to_the_fit(form, seed) for seed in range(8))


@pytest.mark.slow
@pytest.mark.parametrize("form", ENTRIES)
def test_it_has_them_for_more_specs(form):
    assert sum(held_to_the_fit(form, seed) for seed in range(6))


def test_it_starts_with_room_in_the_pool_and_can_still_be_transformed():
    model = mrdsl.load("js_occupancy").compile("pymc", DATA)
    start = pm.model.transform.conditioning.remove_value_transforms(model).initial_point()
    assert start["gamma"] == pytest.approx(np.full(3, 0.078), abs=0.01)


def test_histories_are_drawn_with_their_chances(popan):
    fixed = pm.do(popan, {"phi": 0.7, "p": 0.3, "b.free": np.array([[0.5, 0.3, 0.2]])})
    drawn = pm.draw(fixed["histories"], 40, random_seed=1, mode="FAST_COMPILE").reshape(-1, 3)
    counts = [(drawn == [*map(int, history)]).all(axis=1).sum() for history in DATA.ch]
    chances = POPAN.probability(list(DATA.ch), {"phi": 0.7, "p": 0.3, "b": [0.5, 0.3, 0.2]})
    assert chisquare(counts, len(drawn) * chances / chances.sum()).pvalue > 0.001


@pytest.fixture(params=["interpreted", pytest.param("compiled", marks=pytest.mark.slow)])
def mode(request):
    """Compiling a graph takes minutes the first time."""
    with pytensor.config.change_flags(
        **({"mode": "FAST_COMPILE", "cxx": ""} if request.param == "interpreted" else {})
    ):
        yield request.param


@pytest.mark.parametrize("sampler", ["pymc", "numpyro", "nutpie"])
def test_pymc_and_arviz_work_on_it(sampler, mode, reference):
    import jax

    jax.config.update("jax_enable_x64", True)  # as PyTensor does, but only the first time that it is asked for JAX
    popan = POPAN.compile("pymc", DATA)  # PyMC 5's predictive sampling spoils any model for further use
    with popan:
        options = {"chains": 1, "cores": 1, "progressbar": False, "random_seed": 1}
        if sampler == "nutpie" and mode == "interpreted":  # It always compiles, and JAX does so sooner than numba.
            options["nuts_sampler_kwargs"] = {"backend": "jax", "gradient_backend": "jax"}
        draws = pm.sample(200, tune=150, nuts_sampler=sampler, compute_convergence_checks=False, **options)
    phi = reference.estimates.loc["phi"]
    assert abs(float(draws.posterior["phi"].mean()) - phi.estimate) < 0.5 * phi.se
    assert draws.posterior["N"].dims == ("chain", "draw", "time")
    if sampler != "pymc":
        return
    with popan:
        pm.compute_log_likelihood(draws, progressbar=False)
        again = pm.sample_posterior_predictive(draws.isel(draw=slice(5)), progressbar=False, random_seed=1)
        before = pm.sample_prior_predictive(5, random_seed=1)
    assert again.posterior_predictive["histories"].shape == before.prior_predictive["histories"].shape == (1, 5, 73, 3)
    ours, theirs = (az.loo(own) for own in (draws, reference.idata))
    key = "elpd_loo" if hasattr(ours, "elpd_loo") else "elpd"
    assert getattr(ours, key) == pytest.approx(getattr(theirs, key), abs=1)
    assert "histories" in pm.model_to_graphviz(popan).source


def test_a_fit_keeps_its_histories(reference):
    observed = reference.idata.observed_data["histories"]
    assert observed.dims == ("animal", "time") and observed.sum("animal").values.tolist() == [45, 39, 30]


def test_single_precision_is_overridden_for_a_fit_and_refused_for_a_model():
    options = {"seed": 1, "chains": 1, "tune": 50, "draws": 50}
    usual = POPAN.fit(DATA, "pymc", **options)
    with pytensor.config.change_flags(floatX="float32"):
        single = POPAN.fit(DATA, "pymc", **options)
        assert single.estimates.equals(usual.estimates) and single.idata.log_likelihood["histories"].dtype == float
        with pytest.raises(mrdsl.MrdslError, match="floatX"):
            POPAN.compile("pymc", DATA)
