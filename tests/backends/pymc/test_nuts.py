import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

from mrdsl.backends.pymc.sampling.nuts import Space, sample
from mrdsl.backends.pymc.sampling.starts import nearest
from mrdsl.backends.pymc.tape.running import Tape
from mrdsl.errors import SpecError

SHORT = {"draws": 50, "tune": 50, "chains": 3, "progress": False}


def binomial_model(log=pt.log):
    with pm.Model() as model:
        p = pm.Beta("p", 2.0, 3.0, shape=2)
        pm.Potential("data", (np.array([7, 1]) * log(p) + np.array([3, 9]) * pt.log1p(-p)).sum())
    return model


def test_draws_follow_a_conjugate_posterior(capfd):
    model = binomial_model()
    samples = sample(model, draws=2000, tune=300, chains=2, seed=1, progress=True)
    assert capfd.readouterr() == ("", "")  # a bar is for a terminal
    variables = [model["p"], 1 - model["p"][0]]
    p, rest = samples.evaluate(variables)
    mean = np.array([9, 3]) / 15
    np.testing.assert_allclose(p.mean(0), mean, atol=0.01)
    np.testing.assert_allclose(p.var(0), mean * (1 - mean) / 16, rtol=0.12)
    np.testing.assert_array_equal(rest, 1 - p[:, 0])
    np.testing.assert_array_equal(samples.evaluate(variables, slice(1990, 2010))[0], p[1990:2010])
    np.testing.assert_allclose(samples.log_density.evaluate(samples.points[1])[0], samples.stats["lp"][1])
    assert not samples.stats["diverging"].any()


def test_draws_depend_on_the_seed_and_not_the_cores():
    model = binomial_model()
    one, two, other = (sample(model, seed=s, cores=c, **SHORT).points for s, c in [(0, 1), (0, 3), (1, 3)])
    np.testing.assert_array_equal(one, two)
    assert not np.array_equal(one, other) and not np.array_equal(one[0], one[1])


def test_an_unknown_operation_falls_back_to_pytensor():
    model = binomial_model(lambda p: pt.log2(p) * np.log(2))
    with pytensor.config.change_flags(mode=Mode(linker="py", optimizer=None), cxx=""):
        samples = sample(model, draws=300, tune=100, chains=2, seed=1, progress=False)
        (bits,) = samples.evaluate([pt.log2(model["p"])])
    assert not isinstance(samples.log_density, Tape)
    np.testing.assert_allclose((2**bits).mean(0), [0.6, 0.2], atol=0.03)


def test_starts_are_retried_until_the_density_is_finite():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("wall", pt.switch(x > 1.2, 0.0, -np.inf))
    assert sample(model, seed=1, **SHORT).points.min() > 1.2


@pytest.mark.parametrize(("lower", "low", "high"), [(0.0, 0.009, 0.011), (0.2, 0.2, 0.21)])
def test_a_start_comes_as_near_its_target_as_the_prior_allows(lower, low, high):
    with pm.Model() as model:
        x, _ = pm.Uniform("x", lower, 1), pm.Normal("other", 3.0)
    space = Space(model)
    point = nearest(space.function([pt.log(x)[None]]), np.log([0.01]), space.initial)
    assert low < lower + (1 - lower) / (1 + np.exp(-point[0])) < high
    assert point[0] > -8 and point[1] == pytest.approx(3)


def test_a_model_with_no_start_is_reported():
    with pm.Model() as model:
        pm.Potential("never", pt.log(-pm.HalfNormal("x")))
    with pytest.raises(SpecError, match="starting points"):
        sample(model, seed=1, **SHORT)


def test_a_model_with_nothing_to_sample_has_constant_draws():
    with pm.Model() as model:
        fixed = pm.Deterministic("fixed", pt.constant(0.25))
    np.testing.assert_array_equal(sample(model, seed=1, **SHORT).evaluate([fixed])[0], np.full(150, 0.25))
