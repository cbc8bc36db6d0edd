"""Seeded data sets, drawn without mrdsl."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Codes = NDArray[np.integer]
WAITING, CHICK, YEARLING, ADULT, DEAD = range(1, 6)
WEIGHT_SLOPE = 0.5
ERAS = [time // 60 for time in range(300)]


def cjs(rng: np.random.Generator, animals: int, phi: NDArray[np.floating], p: NDArray[np.floating]) -> Codes:
    """Animals marked evenly over all occasions but the last. `phi` is by interval, or by animal and interval."""
    first = np.arange(animals) % len(p)
    seen, alive = np.zeros((animals, len(p) + 1), dtype=np.int8), np.zeros(animals, dtype=bool)
    for time in range(len(p)):
        seen[first == time, time] = 1
        alive = (alive | (first == time)) & (rng.random(animals) < phi[..., time])
        seen[:, time + 1] = alive & (rng.random(animals) < p[time])
    return seen


def ten_occasions(path: Path, animals: int, with_weight: bool) -> Path:
    """Survival and detection vary by time. No two weights are alike, so that nothing can be pooled by them."""
    rng = np.random.default_rng(1)
    logit_phi, p = rng.normal(0.8, 0.3, 9), rng.uniform(0.4, 0.7, 9)
    weight = rng.normal(size=animals) if with_weight else None
    if weight is not None:
        logit_phi = logit_phi + WEIGHT_SLOPE * weight[:, None]
    return write(path, cjs(rng, animals, 1 / (1 + np.exp(-logit_phi)), p), weight=weight)


def dipper_sized(sets: int) -> Codes:
    """(set, animal, occasion), with the dippers' size, survival and detection."""
    rng = np.random.default_rng(2)
    return np.array([cjs(rng, 294, np.full(6, 0.56), np.full(6, 0.9)) for _ in range(sets)])


def scenario_14(each: int) -> tuple[Codes, Codes]:
    """Halverson-Duncan (2021), table 3.1, with `each` births and `each` adults entering evenly over 7 occasions.

    Gives (animal, occasion): the true states, and the states in which the animals were seen, or 0."""
    rng = np.random.default_rng(14)
    survival, detection = np.array([0, 1, 0.3, 0.5, 0.6, 0]), np.array([0, 0, 0.5, 0, 0.35, 0])
    older = np.array([0, WAITING, YEARLING, ADULT, ADULT, DEAD])
    entry, entered_as = rng.integers(7, size=2 * each), np.repeat([CHICK, ADULT], each)
    state, states = np.full(2 * each, WAITING), np.zeros((2 * each, 7), dtype=int)
    for time in range(7):
        state = np.where(rng.random(2 * each) < survival[state], older[state], DEAD)
        states[:, time] = state = np.where(entry == time, entered_as, state)
    return states, states * (rng.random(states.shape) < detection[states])


def long_lived(animals: int, occasions: int) -> Codes:
    """Animals all marked on the first occasion, of which most live to the last."""
    rng = np.random.default_rng(3)
    alive = np.arange(occasions) < rng.geometric(0.3 / occasions, size=(animals, 1))
    seen = alive & (rng.random((animals, occasions)) < 0.5)
    seen[:, 0] = True
    return seen.astype(np.int8)


def write(path: Path, codes: Codes, letters: str = "01", weight: NDArray[np.floating] | None = None) -> Path:
    """A CSV file with a row for each animal."""
    characters = np.frombuffer(letters.encode(), dtype=np.uint8)[codes]
    rows = characters.view(f"S{codes.shape[1]}").ravel().astype(str).tolist()
    if weight is not None:
        rows = [f"{row},{value:.8f}" for row, value in zip(rows, weight.tolist(), strict=True)]
    path.write_text("\n".join(["ch" if weight is None else "ch,weight", *rows, ""]))
    return path


def multistate(
    rng: np.random.Generator,
    animals: int,
    phi: NDArray[np.floating],
    p: NDArray[np.floating],
    psi: NDArray[np.floating],
) -> Codes:
    """As `cjs`, marked in any state alike. `phi` and `p` are (interval, state), and `psi` is (interval, state, to)."""
    intervals, states = p.shape
    first, state = np.arange(animals) % intervals, rng.integers(states, size=animals)
    seen, alive = np.zeros((animals, intervals + 1), dtype=np.int8), np.zeros(animals, dtype=bool)
    for time in range(intervals):
        seen[first == time, time] = state[first == time] + 1
        alive = (alive | (first == time)) & (rng.random(animals) < phi[time, state])
        moved = (psi[time, state].cumsum(axis=1) < rng.random((animals, 1))).sum(axis=1)
        state = np.where(first <= time, np.minimum(moved, states - 1), state)
        seen[:, time + 1] = (state + 1) * (alive & (rng.random(animals) < p[time, state]))
    return seen


def write_codes(path: Path, codes: Codes, **columns: NDArray[np.integer]) -> Path:
    """As `write`, with spaces between the codes, and columns of groups."""
    rows = [" ".join(map(str, row)) for row in codes.tolist()]
    for values in columns.values():
        rows = [f"{row},g{value}" for row, value in zip(rows, values.tolist(), strict=True)]
    path.write_text("\n".join([",".join(["ch", *columns]), *rows, ""]))
    return path


def many_sites(path: Path, sites: int) -> Path:
    """250 animals at each, on 25 occasions, with rates by site and time."""
    rng = np.random.default_rng(5)
    codes = [cjs(rng, 250, rng.uniform(0.6, 0.9, 24), rng.uniform(0.4, 0.7, 24)) for _ in range(sites)]
    return write_codes(path, np.concatenate(codes), site=np.repeat(np.arange(sites), 250))


def many_states(path: Path, states: int) -> Path:
    """200 animals for each state, on 6 occasions. Half stay where they are, and the rest may go anywhere."""
    rng, ones = np.random.default_rng(6), np.ones((5, states))
    psi = (np.eye(states) + rng.dirichlet(np.ones(states), (5, states))) / 2
    return write_codes(path, multistate(rng, 200 * states, 0.8 * ones, 0.6 * ones, psi))


def eras(path: Path, animals: int) -> Path:
    """Three states on 300 occasions, whose rates change with `ERAS`."""
    rng, era = np.random.default_rng(7), np.array(ERAS[:-1])
    psi = np.broadcast_to(0.85 * np.eye(3) + 0.15 * rng.dirichlet(np.full(3, 5), 3), (299, 3, 3))
    phi, p = rng.uniform(0.95, 0.99, 5)[era, None] * np.ones(3), rng.uniform(0.1, 0.3, 5)[era, None] * [1, 1.3, 0.7]
    return write(path, multistate(rng, animals, phi, p, psi), "0123")


def moving_spec(states: int, parameters: str) -> str:
    names = [f"s{number}" for number in range(states)]
    return f"""model moving
states {{ {", ".join(names)}, dead ; alive = {", ".join(names)} }}
parameters {{ {parameters} }}
entry first_capture
transitions survival {{ alive -> dead : 1 - phi }}
transitions movement {{ alive -> alive : psi }}
observations {{ {" ; ".join(f"{name} -> {number + 1} : p" for number, name in enumerate(names))} }}
"""
