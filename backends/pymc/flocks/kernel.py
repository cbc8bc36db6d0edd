"""The Gibbs step for a flock: each animal's times of entry and death, drawn exactly given all the others'."""

import numpy as np

from mrdsl.arrays import Floats, Ints

from ..jit import kernel

# As in mrdsl.bind.flocks.grid. They stand here because the cache of a kernel knows only this file.
ENTER, SURVIVE, DIE, LOOK = 0, 1, 2, 3
ABSENT, STAYS, LEAVES, DEAD = 0, 1, 2, 3


@kernel
def _tally(codes: Ints, entry: int, last: int, sign: int, counts: Floats, entered: Ints, dead: Ints) -> None:
    occasions = len(codes)
    if entry < occasions:
        counts[entry, ENTER] += sign
    for t in range(entry, occasions):
        entered[t] += sign
        if t > last:
            dead[t] += sign
            continue
        if codes[t] >= 0:
            counts[t, LOOK + codes[t]] += sign
        if t < occasions - 1:
            counts[t, DIE if t == last else SURVIVE] += sign


@kernel
def _others(counts: Floats, logs: Floats) -> float:
    total = 0.0
    for rate in range(SURVIVE, len(counts)):
        total += counts[rate] * logs[rate]
    return total


@kernel
def sweep(
    codes: Ints,
    entry: Ints,
    last: Ints,
    log_entry: Floats,
    logs: Floats,
    places: Ints,
    uniforms: Floats,
    counts: Floats,
    entered: Ints,
    dead: Ints,
) -> None:
    """Update `entry` and `last` (the last occasion alive) for each member of the pool, once for each row of `uniforms`.

    A member that is not real has its entry after the last occasion, as has `log_entry`. `logs` is by (place, occasion,
    rate) and `places` by (entered, dead). Leaves how often each rate applies in `counts`, and the flock's numbers."""
    members, occasions = codes.shape
    counts[:], entered[:], dead[:] = 0, 0, 0
    for i in range(members):
        _tally(codes[i], entry[i], last[i], 1, counts, entered, dead)
    gain, weights = np.zeros((occasions, 4)), np.zeros((occasions + 1, occasions))
    for draw in range(uniforms.size):
        i = draw % members
        _tally(codes[i], entry[i], last[i], -1, counts, entered, dead)
        first_seen, last_seen = occasions, -1
        for t in range(occasions):
            if codes[i, t] > 0:
                first_seen, last_seen = min(first_seen, t), t
            # What this occasion's events are worth, for each thing that the animal could be doing.
            alive = logs[places[entered[t] + 1, dead[t]], t]
            present = _others(counts[t], alive) + (alive[LOOK + codes[i, t]] if codes[i, t] >= 0 else 0.0)
            gain[t, ABSENT] = _others(counts[t], logs[places[entered[t], dead[t]], t])
            gain[t, STAYS] = present + alive[SURVIVE] - gain[t, ABSENT]
            gain[t, LEAVES] = present + (alive[DIE] if t < occasions - 1 else 0.0) - gain[t, ABSENT]
            gain[t, DEAD] = _others(counts[t], logs[places[entered[t] + 1, dead[t] + 1], t]) - gain[t, ABSENT]
        weights[:] = -np.inf
        best = weights[occasions, 0] = log_entry[occasions] if last_seen < 0 else -np.inf
        for start in range(min(first_seen + 1, occasions)):
            lived, after = log_entry[start], 0.0
            for t in range(start, occasions):
                after += gain[t, DEAD]
            for t in range(start, occasions):
                after -= gain[t, DEAD]
                if t >= last_seen:
                    weights[start, t] = lived + gain[t, LEAVES] + after
                    best = max(best, weights[start, t])
                lived += gain[t, STAYS]
        total = 0.0
        for start in range(occasions + 1):
            for t in range(occasions):
                total += np.exp(weights[start, t] - best) if weights[start, t] > best - 50 else 0.0
                weights[start, t] = total
        target, chosen = uniforms[draw // members, i] * total, 0
        while weights[chosen // occasions, chosen % occasions] <= target and chosen < weights.size - 1:
            chosen += 1
        entry[i], last[i] = chosen // occasions, chosen % occasions
        _tally(codes[i], entry[i], last[i], 1, counts, entered, dead)
