import numpy as np
import pytest
from small_chains import paths, random_chain

from mrdsl.backends.pymc.paths import draw_flows

SETS = np.array([[True, False, False], [False, True, True], [False, False, True]])


def tallies(chain, looks):
    flows, before = np.zeros((3, 4, 3)), 3
    for time, (state, _) in enumerate(looks):
        if state < 4:
            flows[time, before, chain.base[state]] = 1
            before = chain.base[state]
    visited = [chain.base[state] for look in looks for state in look if state < 4]
    return np.concatenate([flows.ravel(), SETS[:, visited].any(axis=1)])


def draw(table, chain, codes, end, counts, seed=1):
    each = np.arange(len(codes))
    return draw_flows(np.random.default_rng(seed), table, chain, each % 2, codes, end, counts, each, len(each), SETS)


@pytest.mark.parametrize("count", [1, 3, 200, 500_000])
def test_tallies_have_the_moments_of_enumeration(count):
    rng = np.random.default_rng(2)
    chain, columns = random_chain(rng)
    table = rng.uniform(0.1, 1, (2, 3, columns)) * np.array([1, 1e-15, 1])[:, None]
    codes, end, draws = np.array([[0, 0, 0], [0, 1, 0], [1, -1, 2], [0, 2, -1]]), np.array([2, 2, 2, 1]), 20_000
    flows, ever = draw(np.broadcast_to(table, (draws, *table.shape)), chain, codes, end, np.full(4, count))
    for h in range(4):
        found = [path for path in paths(chain, table[h % 2], 4, 0, codes[h, : end[h] + 1]) if path[1][-1][1] != 4]
        weights = np.array([weight for weight, _ in found])
        values = np.array([tallies(chain, looks) for _, looks in found])
        mean = np.average(values, axis=0, weights=weights)
        covariance = np.cov(values, rowvar=False, aweights=weights, bias=True)
        got = np.column_stack([flows[:, h].reshape(draws, -1), ever[:, h]])
        spread = np.sqrt(np.diag(covariance))
        assert np.all(np.abs(got.mean(0) - count * mean) <= 5 * spread * np.sqrt(count / draws) + 1e-6)
        scale = np.outer(spread, spread)
        error = np.sqrt((2 * scale**2 + scale / count) / draws)
        assert np.all(np.abs(np.cov(got, rowvar=False) / count - covariance) <= 5 * error + 1e-9)


def test_each_draw_has_its_own_counts_and_a_seed_repeats():
    chain, columns = random_chain(np.random.default_rng(2))
    table, counts = np.full((11, 2, 3, columns), 0.5), np.arange(11)[:, None] * 7
    flows, again = (draw(table, chain, np.zeros((1, 3), int), np.array([2]), counts)[0] for _ in range(2))
    np.testing.assert_array_equal(flows[:, 0, 2].sum(axis=(1, 2)), counts[:, 0])
    np.testing.assert_array_equal(flows, again)


def test_an_impossible_history_is_refused_only_if_it_has_animals():
    chain, columns = random_chain(np.random.default_rng(2))
    given = np.full((1, 2, 3, columns), 0.5), chain, np.array([[0, 9, 0]]), np.array([2])
    assert not draw(*given, np.array([0]))[0].any()
    with pytest.raises(ValueError, match="history 0"):
        draw(*given, np.array([1]))
