"""The quick ways to the optimum end where the exact search alone ends."""

import pickle

import numpy as np
import pytest
from building import data_of, rows_of

import mrdsl
from mrdsl.backends.jax import plain_steps
from mrdsl.backends.jax.newton import minimise
from mrdsl.backends.jax.objective import Direct
from mrdsl.backends.jax.program import Program

CJS = mrdsl.load("cjs")


def climbed(function, start, steps=30):
    import jax

    def derivatives(x):
        return function(x), jax.grad(function)(x), jax.hessian(function)(x)

    with jax.enable_x64():
        return np.asarray(plain_steps.climb(derivatives, jax.numpy.array(start), steps)[0])


def test_one_plain_step_solves_a_quadratic():
    matrix, peak = np.array([[4.0, 1, -1], [1, 3, 0.5], [-1, 0.5, 2]]), np.array([1.0, -1.5, 0.25])
    found = climbed(lambda x: -(x - peak) @ matrix @ (x - peak), [0.0, 0, 0], steps=1)
    np.testing.assert_allclose(found, peak, rtol=1e-13)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[0] ** 2 - x[1] ** 2,
        lambda x: -(x[0] ** 2) - 1e-5 * x[1] ** 2,
        lambda x: -((x - 9) ** 2).sum(),
        lambda x: -((0.3 + x**2) ** 0.5).sum(),
    ],
    ids=["saddle", "nearly flat", "too far", "overshoots"],
)
def test_a_step_that_needs_care_is_left_to_the_search(function):
    assert climbed(function, [0.6, 0.6]).tolist() == [0.6, 0.6]


def both_ways(program):
    objective, start = Direct(program, np.zeros(program.size)), np.zeros(program.size)
    quick, exact = objective.minimum(start), minimise(objective, start)
    assert not quick.failure and quick.value == pytest.approx(exact.value, abs=1e-7)
    np.testing.assert_allclose(quick.hessian, objective(quick.point)[2], rtol=1e-10, atol=1e-10)
    return quick.point, exact.point


def test_a_small_problem():
    model = CJS.set("phi ~ time")
    program = Program(model.module("jax"), model.bind(model.simulate(occasions=6, animals=300, fill=True, seed=1).data))
    assert program.slopes.climbs
    np.testing.assert_allclose(*both_ways(program), atol=1e-5)


def test_a_large_problem_with_a_class_too_rare_for_the_sample():
    rng, model = np.random.default_rng(2), CJS.set("phi ~ weight + site")
    seen = np.cumprod(rng.random((5000, 3)) < 0.7, axis=1) * (rng.random((5000, 3)) < 0.6)
    histories = ["1110", "1000", "1011", *("1" + "".join(map(str, row)) for row in seen)]
    data = data_of(model, [(h, 1) for h in histories], weight=rng.normal(size=5003), site=["b"] * 3 + ["a"] * 5000)
    program = Program(model.module("jax"), model.bind(data))
    program.most_runs = 300
    assert program.slopes.sample and not program.slopes.sampled_hessian(np.zeros(4), np.arange(4)).any(axis=0).all()
    np.testing.assert_allclose(*both_ways(program), atol=1e-4)


@pytest.mark.parametrize("animals", [50, 10**4, 10**8])
def test_a_ridge_is_never_taken_for_a_peak(animals):
    """Only the product of survival and detection is known from two occasions."""
    model = mrdsl.load("cjs")
    fit = model.fit(data_of(model, {"11": 0.3 * animals, "10": 0.7 * animals}))
    assert fit.statistics["parameters"] == 1 and rows_of(fit)["phi"].status == "confounded"


def test_one_model_tells_data_sets_apart():
    """With all seen that live, survival per unit of time is the share seen again, to the power of 1 / interval."""
    model = CJS.set("p = 1")
    for interval, again in (1, 36), (2, 36), (2, 49), (1, 49):
        fit = model.fit(data_of(model, {"11": again, "10": 100 - again}, intervals=[interval]))
        assert rows_of(fit)["phi"].estimate == pytest.approx((again / 100) ** (1 / interval), rel=1e-5)
    assert pickle.loads(pickle.dumps(fit)).to_dict() == fit.to_dict()
