"""Fits of simulated data, made once."""

import pytest

import mrdsl


@pytest.fixture(scope="session")
def optimum():
    """Its groups have names that are markup, a formula and mathematics."""
    model = mrdsl.load("cjs").set("phi ~ site + weight", "p ~ time")
    true = {"phi.baseline": 0.3, "phi.weight": 0.3, "phi.site": 0.4, "p": 0.6}
    groups = {"site": ["<img src=x onerror=document.title=1>", "=1+1 $\\nonsense$"]}
    plan = {"occasions": 6, "animals": 200, "groups": groups, "covariates": {"weight": "Normal(5, 2)"}}
    return model.fit(model.simulate(true, seed=1, **plan).data)


@pytest.fixture(scope="session")
def posterior():
    model = mrdsl.load("js_occupancy")
    data = model.simulate({"phi": 0.7, "p": 0.6, "gamma": 0.2}, occasions=5, animals=150, seed=2).data
    return model.fit(data, "pymc", draws=500, tune=400, chains=2, cores=1, seed=3)
