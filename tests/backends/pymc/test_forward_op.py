import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from small_chains import paths, random_chain

from mrdsl.backends.pymc import forward_kernel
from mrdsl.backends.pymc.forward import read_log_probabilities
from mrdsl.backends.pymc.tape.running import Tape
from mrdsl.bind.structure.chain import Chain, Edges, Runs

PYTHON = Mode(linker="py", optimizer=None)
RUNS = Runs(
    profile=np.array([0, 1, 1, 0]),
    start=np.array([0, 1, 0, 0]),
    state=np.array([0, 2, 1, 2]),
    codes=np.array([[1, -1, 0, 0], [0, 2, 0, 0], [0, 0, 0, 0], [7, 0, 0, 0]]),
    read_run=np.array([0, 0, 0, 0, 1, 1, 3, 3]),
    read_time=np.array([0, 2, 2, 3, 1, 3, 0, 2]),
    read_code=np.array([2, 0, 1, -1, 2, 0, 1, 0]),
)


def enumerated(table, chain):
    totals = []
    for run, time, code in zip(RUNS.read_run, RUNS.read_time, RUNS.read_code, strict=True):
        codes = [*RUNS.codes[run, RUNS.start[run] : time], code]
        found = paths(chain, table[RUNS.profile[run]], RUNS.state[run], RUNS.start[run], codes)
        totals.append(sum(weight for weight, _ in found))
    with np.errstate(divide="ignore"):
        return np.log(totals)


@pytest.mark.parametrize(("entry", "moves", "kept"), [(True, 2, True), (False, 1, False), (False, 0, True)])
def test_reads_and_gradient_match_enumeration(entry, moves, kept, monkeypatch):
    if not kept:
        monkeypatch.setattr(forward_kernel, "_MOST_KEPT", 0)
    rng = np.random.default_rng(1)
    chain, columns = random_chain(rng, entry, moves)
    values = rng.uniform(0.1, 1, (2, 4, columns)) * np.array([1, 1e-25, 1, 1])[:, None]
    expected = enumerated(values, chain)
    possible = np.flatnonzero(np.isfinite(expected))
    assert 0 < len(possible) < len(expected)

    table = pt.dtensor3()
    reads = read_log_probabilities(table, chain, RUNS)
    counts = rng.uniform(1, 3, len(possible))
    total = (reads[possible] * counts).sum()
    got, gradient = pytensor.function([table], [reads, pytensor.grad(total, table)], mode=PYTHON)(values)
    np.testing.assert_allclose(got, expected, rtol=1e-12)
    for _ in range(3):
        direction = rng.normal(size=values.shape) * values
        slope = enumerated(values + 1e-20j * direction, chain)[possible].imag @ counts / 1e-20
        assert (gradient * direction).sum() == pytest.approx(slope, rel=1e-10)

    tape = Tape([table], [values.shape], [total, reads])
    np.testing.assert_allclose(tape.value_and_gradient(values.ravel())[1], gradient.ravel(), rtol=1e-12)
    np.testing.assert_allclose(tape.evaluate(values.reshape(1, -1))[1][0], expected, rtol=1e-12)


def coin(occasions):
    """One state, which is seen with the weight in column 0, and missed with that in column 1."""
    chain = Chain(np.array([0, -1]), None, Edges(*np.array([[0, 0], [0, 0], [0, 1]])), np.array([1, 0]), ())
    zero = np.zeros(1, int)
    return chain, Runs(zero, zero, zero, np.ones((1, occasions), int), zero, zero + occasions - 1, zero)


def test_a_long_run_does_not_underflow():
    p = pt.dscalar()
    reads = read_log_probabilities(pt.stack([p, 1 - p]) * np.ones((1, 2000, 1)), *coin(2000))
    value, gradient = Tape([p], [()], [reads[0]]).value_and_gradient([0.01])
    assert value == pytest.approx(1999 * np.log(0.01) + np.log(0.99), rel=1e-12)
    assert gradient[0] == pytest.approx(1999 / 0.01 - 1 / 0.99, rel=1e-12)


def test_numba_mode_runs_the_op_and_its_gradient():
    table = pt.dtensor3()
    total = read_log_probabilities(table, *coin(3)).sum()
    value, gradient = pytensor.function([table], [total, pytensor.grad(total, table)], mode="NUMBA")(
        np.full((1, 3, 2), 0.5)
    )
    assert value == pytest.approx(3 * np.log(0.5))
    np.testing.assert_allclose(gradient, [[[2, 0], [2, 0], [0, 2]]])


@pytest.mark.parametrize("shape", [(0, 3, 2), (1, 2, 2), (1, 3, 1)])
def test_a_table_of_the_wrong_shape_is_refused(shape):
    table = pt.dtensor3()
    with pytest.raises(ValueError, match="shape"):
        Tape([table], [shape], [read_log_probabilities(table, *coin(3))]).evaluate(np.ones((1, np.prod(shape))))


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_other_samplers_can_use_the_op(sampler):
    with pm.Model():
        p = pm.Uniform("p")
        pm.Potential("data", read_log_probabilities(pt.stack([p, 1 - p]) * np.ones((1, 9, 1)), *coin(9)))
        draws = pm.sample(1000, tune=300, chains=2, cores=2, random_seed=1, nuts_sampler=sampler, progressbar=False)
    assert float(draws.posterior["p"].mean()) == pytest.approx(9 / 11, abs=0.02)
