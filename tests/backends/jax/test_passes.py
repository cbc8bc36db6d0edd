"""Each thing that the compiler does for speed leaves the likelihood as it was."""

from dataclasses import replace

import numpy as np
import pytest
from building import data_of, evaluated, random_theta

import mrdsl
from mrdsl.backends.jax.program import Program
from mrdsl.backends.jax.runs import WholeRuns
from mrdsl.backends.pymc.graphs import Graphs
from mrdsl.bind.work import blocks
from mrdsl.bind.work.marray import m_array
from mrdsl.inference.backend import load_backend
from mrdsl.inference.simulation.chances import log_probabilities
from mrdsl.inference.simulation.truth import Truth


def simulated(name, *changes, animals=400, **plan):
    model = mrdsl.load(name).set(*changes)
    return model, model.bind(model.simulate(occasions=5, animals=animals, fill=True, seed=1, **plan).data)


def by_pymc(model, problem, block, theta):
    graphs = Graphs(model.module("pymc"), problem)
    return graphs.function(graphs.module.log_likelihood(graphs.theta, block, problem.layout)).evaluate(theta[None])[0][
        0
    ]


@pytest.mark.parametrize("name", ["cjs", "multistate_3", "msjs_age5", "jstl", "js_heterogeneity"])
def test_cutting(name):
    model, problem = simulated(name, animals=3000)
    theta = random_theta(problem)
    cut, uncut = (blocks.whole(problem, cutting=cutting) for cutting in (True, False))
    assert len(cut.runs.read_run) < len(uncut.runs.read_run)
    assert by_pymc(model, problem, cut, theta) == pytest.approx(by_pymc(model, problem, uncut, theta), rel=1e-12)


def test_the_work_does_not_grow_with_the_animals_or_the_pool():
    few, many = (blocks.whole(simulated("cjs", animals=animals)[1]) for animals in (2000, 50000))
    assert len(few.runs.read_run) == len(many.runs.read_run)
    data = simulated("js_occupancy")[1].data
    texts = (f"model m extends js_occupancy\nentry removal(pool = {size})" for size in (1000, 10**9))
    small, large = (blocks.whole(mrdsl.parse(text).bind(data)) for text in texts)
    assert small.runs.codes.shape == large.runs.codes.shape


def test_pooling():
    model, problem = simulated("multistate_2")
    theta, rows = random_theta(problem), problem.histories.take(problem.history_of_row)
    one_by_one = log_probabilities(problem, Truth(problem.layout, theta), rows).sum()
    assert len(problem.histories.counts) < len(rows.counts)
    assert evaluated(model, problem, "pymc", theta)[0] == pytest.approx(one_by_one, rel=1e-12)


def test_a_parameter_has_only_the_axes_that_it_varies_over():
    _, problem = simulated("multistate_3", "S ~ time", "p ~ sex", groups={"sex": "MF"})
    shapes = {name: spread.cell.shape for name, spread in problem.layout.report_frame.spreads.items()}
    assert shapes == {"S": (1, 5, 1), "p": (2, 1, 1), "psi": (1, 1, 9)}


def test_blocks_and_padding():
    model, problem = simulated("popan", "p ~ weight", animals=1500, covariates={"weight": "Normal(0, 1)"})
    problem = model.bind(replace(problem.data, lost=np.arange(len(problem.data.counts)) % 9 == 0))
    program, theta = Program(model.module("jax"), problem), random_theta(problem)
    program.most_runs = 600
    whole, rows = evaluated(model, problem, "pymc", theta)
    assert len(program.blocks) > 1
    assert program.value(theta) == pytest.approx(whole, rel=1e-12)
    np.testing.assert_allclose(program.report(theta).values, list(rows.values()), rtol=1e-9)


@pytest.mark.parametrize("backend", ["jax", "pymc"])
def test_hundreds_of_occasions_do_not_underflow(backend):
    model = mrdsl.load("cjs").set("phi = 1")
    problem = model.bind(data_of(model, [("1" + "0" * 398 + "1", 1)]))
    found, rows = evaluated(model, problem, backend, np.array([3.0]))
    assert found == pytest.approx(398 * np.log1p(-rows["p"]) + np.log(rows["p"]), rel=1e-12)


def agrees_with_pymc(model, problem, program):
    theta = random_theta(problem)
    expected = load_backend("pymc").evaluate(model.module("pymc"), problem, theta[None])
    value, gradient = program.slopes.value_and_gradient(theta)
    assert value == pytest.approx(expected.log_likelihood[0], rel=1e-12)
    np.testing.assert_allclose(gradient, expected.gradient[0], rtol=1e-8, atol=1e-9)


def with_losses(model, problem):
    return model.bind(replace(problem.data, lost=np.arange(len(problem.data.counts)) % 9 == 0))


@pytest.mark.parametrize("name, changes", [("cjs", ["phi ~ age + sex"]), ("multistate_3", ["p ~ time + sex"])])
def test_the_m_array(name, changes):
    model, problem = simulated(name, *changes, groups={"sex": "MF"})
    problem = with_losses(model, problem)
    assert m_array(problem) is not None
    agrees_with_pymc(model, problem, Program(model.module("jax"), problem))


@pytest.mark.parametrize(
    "name, rows",
    [("cjs", {"1.11": 3, "1101": 2}), ("transients", {"1011": 3, "1000": 2}), ("popan", {"1011": 3, "0100": 2})],
)
def test_there_is_no_m_array_with_dots_hidden_states_or_entry(name, rows):
    model = mrdsl.load(name)
    assert m_array(model.bind(data_of(model, rows))) is None


@pytest.mark.parametrize("name", ["cjs", "popan"])
def test_runs_that_are_read_once_with_profiles_of_their_own(name):
    weights = np.random.default_rng(1).normal(size=900).round(3)  # some alike
    model, problem = simulated(name, "p ~ weight", animals=900, covariates={"weight": weights})
    problem = with_losses(model, problem)
    program = Program(model.module("jax"), problem)
    assert len(problem.profiles) < len(problem.histories.counts)
    assert all(isinstance(block.runs, WholeRuns) and block.runs.profile is None for block in program.blocks)
    agrees_with_pymc(model, problem, program)


def test_a_weight_out_of_range_is_noticed_in_an_animal_that_has_no_history_to_speak_of():
    model = mrdsl.parse("model m extends cjs\nobservations { alive -> 1 : p * effort }")
    efforts = [*np.linspace(0.5, 1, 300), 1.5]
    problem = model.bind(data_of(model, [("110", 1)] * 300 + [("001", 1)], effort=efforts))
    program = Program(model.module("jax"), problem)
    assert np.isfinite(program.value(np.array([0.0, 0.0]))) and program.value(np.array([0.0, 2.0])) == -np.inf
