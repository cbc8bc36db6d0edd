import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode

from mrdsl.backends.pymc.sampling.nuts import Space
from mrdsl.backends.pymc.tape.running import Tape, Unsupported, split

PYTHON = Mode(linker="py", optimizer=None)
DESIGN = np.array([[1, 0, 0], [1, 1, 0], [1, 1, 0], [0, 0, 0], [1, 0, 2.5]])

EXPRESSIONS = {
    "arithmetic": lambda x, y: (x + y) * x / (y + 2) - (-x) + 1 / y,
    "powers": lambda x, y: x**y + x**2 + y ** np.array([0, 1, 2, 0.5]) + np.float64(2) ** x + pt.sqrt(x) + pt.sqr(y),
    "logs": lambda x, y: pt.exp(x) + pt.log(y) + pt.log1p(x) + pt.expm1(y) + pt.log1mexp(-x),
    "links": lambda x, y: pt.sigmoid(x - y) + pt.softplus(9 * (x - y)) + abs(x - y),
    "extremes": lambda x, y: pt.minimum(x, y) + 2 * pt.maximum(x, y) + pt.clip(x, 0.4, 0.7),
    "logic": lambda x, y: (
        pt.switch((x > y) & ~(x >= 0.8) | (x <= 0.3), x, y) + (x < y) * x + pt.neq(x, y) + pt.eq(x, x)
    ),
    "special": lambda x, y: pt.gammaln(x) + pt.erf(y) + 2 * pt.erfc(x) + pt.erfcx(x),
    "incomplete": lambda x, y: pt.gammainc(2.3, x) + 2 * pt.gammaincc(1.3, y) + pt.betainc(2.1, 3.1, x),
    "reductions": lambda x, y: x.sum(0) + x.prod(1).sum() + x.max(0) + x.min() + x.mean() + x[:0].sum(0),
    "truths": lambda x, y: y * (x > 0.3).all(0) + y * (x > 0.8).any(0) + pt.concatenate([y > 0.5, y < 0.4]).sum(),
    "running": lambda x, y: x.cumsum(0) + x.cumprod(1) + x.cumsum().reshape((3, 4)),
    "products": lambda x, y: DESIGN @ x @ y + pt.dot(y, y) + pt.dot(x[:, 0], DESIGN.T) + pt.dot(DESIGN, x[:, 1]),
    "batches": lambda x, y: x.reshape((3, 2, 2)) @ y.reshape((2, 2)) + pt.tensordot(x, x, 2),
    "indices": lambda x, y: x[[0, 0, 2]][:, ::-1] + x[[1, 2], [0, 3]].sum() + x.T[1, :, None] + y[np.arange(4) > 1][0],
    "set": lambda x, y: pt.set_subtensor(pt.zeros((3, 4))[1:, :2], x[:2, 2:]) + pt.set_subtensor(x[[2, 0]], y),
    "add": lambda x, y: pt.inc_subtensor(y[[0, 3, 0, 0]], y**2) + pt.inc_subtensor(x[[0, 0, 1, 0], [1, 1, 2, 1]], y),
    "add to a slice": lambda x, y: pt.inc_subtensor(x[1:], y) + pt.inc_subtensor(x[:, [1, 1]], y[:2]),
    "joins": lambda x, y: pt.concatenate([x, y[None], np.ones((1, 4))]) * pt.stack([y[0], 2.0, y[1], x.shape[0]]),
    "fills": lambda x, y: pt.broadcast_to(y, (3, 4)) * pt.ones_like(x) + pt.specify_shape(x, (3, 4)).copy(),
    "repeats": lambda x, y: pt.repeat(y, 2) + pt.tile(y, 2) + pt.diff(x.ravel())[:8],
    "softmax": lambda x, y: pt.special.softmax(x, axis=1) + pt.special.log_softmax(x, axis=0) + pt.logsumexp(x, axis=0),
    "inner graph": lambda x, y: OpFromGraph([x, y], [x * pt.exp(y)])(x + 1, y),
}


@pytest.fixture(autouse=True)
def nothing_is_compiled():
    with pytensor.config.change_flags(mode=PYTHON):
        yield


def compare(inputs, shapes, target, others, points):
    tape = Tape(inputs, shapes, [target, *others])
    slopes = pytensor.grad(target, inputs, disconnected_inputs="ignore")
    reference = pytensor.function(inputs, [target, *others, *slopes], mode=PYTHON, on_unused_input="ignore")
    batch = tape.evaluate(points)
    for n, point in enumerate(points):
        expected = reference(*split(point, shapes))
        for got, wanted in zip(batch, expected, strict=False):
            np.testing.assert_allclose(got[n], wanted, rtol=1e-10, strict=True)
        value, gradient = tape.value_and_gradient(point)
        assert value == pytest.approx(expected[0], rel=1e-10)
        wanted = np.concatenate([np.ravel(slope) for slope in expected[len(batch) :]])
        # PyTensor's own gradient can be NaN because of a branch not taken. There, differences of its values judge.
        sound = ~np.isnan(wanted)
        np.testing.assert_allclose(gradient[sound], wanted[sound], rtol=1e-10, atol=1e-12)
        for step, slope in zip(1e-5 * np.eye(len(point))[~sound], gradient[~sound], strict=True):
            above, below = (reference(*split(point + sign * step, shapes))[0] for sign in (1, -1))
            assert slope == pytest.approx((above - below) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_expressions_match_pytensor(name):
    x, y = pt.dmatrix(), pt.dvector()
    result = EXPRESSIONS[name](x, y)
    points = np.random.default_rng(0).uniform(0.1, 0.9, (3, 16))
    compare([x, y], [(3, 4), (4,)], (result**2).sum(), [result], points)


def half():
    return pm.HalfNormal("scale", 2.0)


PRIORS = {
    "Uniform": lambda: pm.Uniform("x", -1, half(), shape=2),
    "Beta": lambda: pm.Beta("x", half(), 2.0, shape=2),
    "Normal": lambda: pm.Normal("x", pm.Flat("mean"), half(), shape=(2, 2)),
    "LogitNormal": lambda: pm.LogitNormal("x", 0.3, half(), default_transform=pm.distributions.transforms.logodds),
    "LogNormal": lambda: pm.LogNormal("x", 0.3, half()),
    "StudentT": lambda: pm.StudentT("x", nu=half(), mu=1.0, sigma=2.0),
    "HalfStudentT": lambda: pm.HalfStudentT("x", nu=3.0, sigma=half()),
    "Gamma": lambda: pm.Gamma("x", half(), pm.Exponential("rate", 2.0)),
    "Dirichlet": lambda: pm.Dirichlet("x", half() * np.ones(3), shape=(2, 3)),
    "Potential": lambda: pm.Potential("x", -(half() ** 3)),
    "truncated Normal": lambda: pm.Truncated("x", pm.Normal.dist(pm.Normal("mean"), half()), 0, 1, shape=2),
    "truncated Gamma": lambda: pm.Truncated("x", pm.Gamma.dist(2.0, half()), 0.1, 1),
    "truncated Beta": lambda: pm.Truncated("x", pm.Beta.dist(2.0, 3.0), 0.1, 0.8),
    "truncated LogNormal": lambda: pm.Truncated("x", pm.LogNormal.dist(half()), None, 3.0),
    "truncated Exponential": lambda: pm.Truncated("x", pm.Exponential.dist(half()), 0.1, 3.0),
}


@pytest.mark.parametrize("name", PRIORS)
def test_priors_match_pytensor(name):
    with pm.Model() as model:
        PRIORS[name]()
    space = Space(model)
    initial = pm.initial_point.make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies={},
        return_transformed=True,
    )
    expected = np.concatenate([np.ravel(value) for value in pytensor.function([], initial, mode=PYTHON)()])
    np.testing.assert_allclose(space.initial, np.nan_to_num(expected, posinf=0))
    points = space.initial + np.random.default_rng(0).uniform(-1, 1, (2, len(space.initial)))
    compare(space.inputs, space.shapes, model.logp(), [], points)


def test_incomplete_functions_have_derivatives_in_their_shapes():
    a = pt.dscalar()
    # The incomplete beta function is x ** a when b = 1.
    value, gradient = Tape([a], [()], [pt.betainc(a, 1.0, np.float64(0.3))]).value_and_gradient([2.5])
    assert (value, gradient[0]) == pytest.approx((0.3**2.5, 0.3**2.5 * np.log(0.3)), rel=1e-8)


def test_no_nan_comes_from_a_branch_not_taken_or_a_power_of_zero():
    x = pt.dvector()
    total = pt.switch(x > 0, pt.log(x) + pt.sqrt(x), 2 * x).sum() + x[0] ** 0.5 + x[0] ** x[2]
    value, gradient = Tape([x], [(3,)], [total]).value_and_gradient([0.0, -1.0, 4.0])
    assert value == pytest.approx(np.log(4))
    np.testing.assert_allclose(gradient, [2, 2, 0.5])


def test_a_parameter_out_of_range_has_no_density():
    sigma = pt.dscalar()
    tape = Tape([sigma], [()], [pm.logp(pm.Normal.dist(0, sigma), 0.0)])
    np.testing.assert_allclose(tape.evaluate([[-1.0], [1.0]])[0], [-np.inf, -0.5 * np.log(2 * np.pi)])


def test_repeats_and_dead_code_are_dropped():
    x = pt.dvector()
    wide = pt.exp(x[np.arange(3000) % 3]) + pt.exp(x)[0] * np.zeros(3000)
    tape = Tape([x], [(3,)], [wide[0] + pt.switch(np.array(True), wide[3], pt.log(x[1]))])
    assert len(tape.machine().program.code) == 2


@pytest.mark.parametrize("make", [pt.arctan, pt.sort, lambda x: x[pt.argmax(x)], lambda x: x[x > 0]])
def test_an_unknown_operation_is_refused(make):
    x = pt.dvector()
    with pytest.raises(Unsupported):
        Tape([x], [(3,)], [make(x)])


def test_a_point_of_the_wrong_size_is_refused():
    x = pt.dvector()
    with pytest.raises(ValueError, match="3 values"):
        Tape([x], [(3,)], [x.sum()]).value_and_gradient(np.ones(2))
