"""Drawing the hidden paths of animals given their histories, as counts."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.bind.structure.chain import Chain
from mrdsl.threads import most_threads

from .jit import kernel
from .steps import check_range, steps_of

_MOST_SETS = 63  # each is a bit of one integer
_PARTS = 8  # of the draws, each with its own generator, so that the result does not depend on the threads


def draw_flows(
    rng: np.random.Generator,
    table: Floats,
    chain: Chain,
    profile: Ints,
    codes: Ints,
    end: Ints,
    counts: Ints,
    group: Ints,
    groups: int,
    ever_sets: Bools,
) -> tuple[Ints, Ints]:
    """Draw every animal's path exactly, once for each draw of the weights, and tally them.

    `table` is (draw, profile, occasion, column), and `counts` is (draw, history), or (history,) for all draws. The
    animals of history h start in "not yet" as occasion 0 begins, and are tallied up to and including the look of
    `end[h]`. `ever_sets` is (set, base state).

    Gives `flows` (draw, group, occasion, a, b): the animals in base state b as that occasion's look begins, which were
    in a as the last one began, with a last row for "not yet". And `ever` (draw, group, set): the animals that were in
    the set as some look began or ended.
    """
    draws, profiles, occasions, columns = table.shape
    sets, bases = ever_sets.shape
    if chain.entry is None or sets > _MOST_SETS:
        raise ValueError(f"paths need a chain with an entry, and at most {_MOST_SETS} sets of states")
    if codes.shape != (len(profile), occasions) or not len(profile) == len(end) == len(group):
        raise ValueError("there must be a profile, an end, a group and a row of codes for each history")
    check_range("a history's profile", profile, profiles)
    check_range("a history's end", end, occasions)
    check_range("a history's group", group, groups)
    check_range("a count", counts, np.inf)
    check_range("a base state", chain.base[:-1], bases)

    steps = steps_of(chain, columns)
    base = np.append(chain.base[:-1], bases)
    bits = np.append((1 << np.arange(sets, dtype=np.int64)) @ ever_sets, 0)[base]
    counts = np.broadcast_to(counts, (draws, len(profile)))
    most = int(counts.max(initial=0))
    bundles = min(most, steps.states * (bases + 1) * 2 ** min(sets, bases))
    histories = np.column_stack([profile, end, group])
    fixed = [np.ascontiguousarray(a, np.int64) for a in (histories, steps.groups(codes), base, bits)]
    # Unsigned indices spare numba its test for negative ones.
    fixed += [np.ascontiguousarray(a, np.uint64) for a in (steps.first, *steps.edges.T)]
    flows = np.zeros((draws, groups, occasions, bases + 1, bases), np.int64)
    ever = np.zeros((draws, groups, sets), np.int64)

    def draw_part(number: int, generator: np.random.Generator) -> int:
        part = slice(draws * number // _PARTS, draws * (number + 1) // _PARTS)
        weights, animals = np.array(table[part], np.float64, order="C"), np.array(counts[part], np.int64, order="C")
        future = np.empty((occasions * steps.stages + 1, steps.states))
        space = future, np.empty((2, bundles, 5), np.int64), np.empty(steps.states, np.int64)
        return int(_draw(generator, weights, animals, steps.stages, *fixed, *space, flows[part], ever[part]))

    with ThreadPoolExecutor(most_threads()) as threads:
        impossible = max(threads.map(draw_part, range(_PARTS), rng.spawn(_PARTS)))
    if impossible >= 0:
        raise ValueError(f"history {impossible} has animals but no probability")
    return flows, ever


_LOOK = 1  # the stage after the entry
_STATE, _BEFORE, _SETS, _COUNT, _NEXT = range(5)


@kernel
def _draw(
    rng: Any,
    table: Any,
    counts: Any,
    stages: int,
    histories: Any,
    look_groups: Any,
    base: Any,
    bits: Any,
    first: Any,
    source: Any,
    target: Any,
    column: Any,
    future: Any,
    bundles: Any,
    newest: Any,
    flows: Any,
    ever: Any,
) -> int:
    """Returns an impossible history, or -1.

    `future[step, state]` is in proportion to the probability of the rest of the history. Animals that are alike in
    their state, their base state at the last look and the sets they have been in travel as one bundle, so the cost
    does not grow with their number. `newest` and _NEXT link the bundles that are in each state.
    """
    states, not_yet = len(base), flows.shape[4]
    for d in range(len(table)):
        for h in range(len(histories)):
            if counts[d, h] == 0:
                continue
            p, end, g = histories[h, 0], histories[h, 1], histories[h, 2]
            steps = end * stages + _LOOK + 1
            for i in range(states):
                for step in range(steps):
                    future[step, i] = 0.0
                future[steps, i] = 1.0 if i < states - 1 else 0.0
            time, stage = end, _LOOK
            for step in range(steps - 1, -1, -1):
                at = states * (look_groups[h, time] if stage == _LOOK else stage)
                total = 0.0
                for e in range(first[at], first[at + states]):
                    weight = table[d, p, time, column[e]] * future[step + 1, target[e]]
                    future[step, source[e]] += weight
                    total += weight
                if 0.0 < total < 1e-20 or total > 1e20:
                    for i in range(states):
                        future[step, i] /= total
                time, stage = (time, stage - 1) if stage else (time - 1, stages - 1)
            if not 0.0 < future[0, states - 1] < np.inf:
                return h

            bundles[0, 0, _STATE], bundles[0, 0, _BEFORE] = states - 1, not_yet
            bundles[0, 0, _SETS], bundles[0, 0, _COUNT] = 0, counts[d, h]
            held, time, stage = 1, 0, 0
            for step in range(steps):
                now, then, made = step & 1, (step + 1) & 1, 0
                at = states * (look_groups[h, time] if stage == _LOOK else stage)
                for i in range(states):
                    newest[i] = -1
                for b in range(held):
                    state, before = bundles[now, b, _STATE], bundles[now, b, _BEFORE]
                    sets, left = bundles[now, b, _SETS], bundles[now, b, _COUNT]
                    if stage == _LOOK:
                        if base[state] != not_yet:
                            flows[d, g, time, before, base[state]] += left
                        before, sets = base[state], sets | bits[state]
                    low, high = first[at + state], first[at + state + 1]
                    for e in range(low, high):
                        weight = table[d, p, time, column[e]] * future[step + 1, target[e]]
                        if not weight > 0.0:
                            continue
                        # Summed afresh, since subtracting would leave the last edge a share that is not quite 1.
                        rest = 0.0
                        for other in range(e + np.uint64(1), high):
                            rest += max(table[d, p, time, column[other]] * future[step + 1, target[other]], 0.0)
                        if rest == 0.0:
                            taken = left
                        elif left == 1:
                            taken = 1 if rng.random() * (weight + rest) < weight else 0
                        else:
                            taken = rng.binomial(left, weight / (weight + rest))
                        if taken == 0:
                            continue
                        after = sets | bits[target[e]] if stage == _LOOK else sets
                        twin = newest[target[e]]
                        while twin >= 0 and (
                            bundles[then, twin, _BEFORE] != before or bundles[then, twin, _SETS] != after
                        ):
                            twin = bundles[then, twin, _NEXT]
                        if twin < 0:
                            twin, made = made, made + 1
                            bundles[then, twin, _STATE], bundles[then, twin, _BEFORE] = target[e], before
                            bundles[then, twin, _SETS], bundles[then, twin, _COUNT] = after, 0
                            bundles[then, twin, _NEXT], newest[target[e]] = newest[target[e]], twin
                        bundles[then, twin, _COUNT] += taken
                        left -= taken
                        if left == 0:
                            break
                held = made
                time, stage = (time, stage + 1) if stage + 1 < stages else (time + 1, 0)

            for b in range(held):
                for j in range(ever.shape[2]):
                    if (bundles[steps & 1, b, _SETS] >> j) & 1:
                        ever[d, g, j] += bundles[steps & 1, b, _COUNT]
    return -1
