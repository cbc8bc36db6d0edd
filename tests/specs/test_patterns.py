"""Trap dependence, memory, uncertain states and first breeding, against their likelihoods as published: written out
here by hand, or summed over every path that an animal could have taken. In a path, x is dead."""

from itertools import pairwise, product
from math import prod

import pandas as pd
import pytest

import mrdsl


def histories(first, later, occasions):
    """All that begin on the first occasion."""
    return ["".join(codes) for codes in product(first, *[later] * (occasions - 1))]


def assert_as(model, true, every, by_hand):
    assert list(model.probability(every, true)) == pytest.approx([by_hand(history) for history in every], abs=1e-12)


def over_lifetimes(history, survival, if_alive):
    """The sum over the last occasion alive. `if_alive` is the chance of the history up to there, given that."""
    return sum(
        survival ** (lived - 1) * (1 if lived == len(history) else 1 - survival) * if_alive(history[:lived])
        for lived in range(len(history.rstrip("0")), len(history) + 1)
    )


def test_detection_depends_on_capture_last_time():
    """As in Pradel (1993), where there are no states of awareness."""

    def detections(history):
        chances = [(0.7 if before == "1" else 0.3, now) for before, now in pairwise(history)]
        return prod(p if now == "1" else 1 - p for p, now in chances)

    true = {"phi": 0.8, "p[state=aware]": 0.7, "p[state=unaware]": 0.3}
    every = histories("1", "01", 6)
    assert_as(mrdsl.load("cjs_trap_dependence"), true, every, lambda ch: over_lifetimes(ch, 0.8, detections))


def test_memory_is_a_chain_of_the_second_order():
    survival, detection, settled = {"1": 0.8, "2": 0.6}, {"1": 0.5, "2": 0.7}, {"1": 0.9, "2": 0.4}
    move = {"11": 0.1, "21": 0.5, "22": 0.2, "12": 0.7}  # by the site before and the site now

    def step(before, now, after):
        if "x" in (before, now):
            return after == "x"
        if after == "x":
            return 1 - survival[now]
        return survival[now] * (1 - move[before + now] if after == now else move[before + now])

    def recorded(site, code):
        return code == "0" if site == "x" else {site: detection[site], "0": 1 - detection[site]}.get(code, 0)

    def by_hand(history):
        first, total = history[0], 0
        for before, *later in product("12", *["12x"] * (len(history) - 1)):
            path = [before, first, *later]
            start = settled[first] if before == first else 1 - settled[first]
            total += start * prod(map(step, path, path[1:], path[2:])) * prod(map(recorded, later, history[1:]))
        return total

    true = {"S": [0.8, 0.8, 0.6, 0.6], "p": [0.5, 0.5, 0.7, 0.7], "move": [*move.values()], "settled": [0.9, 0.4]}
    assert_as(mrdsl.load("multistate_memory"), true, histories("12", "012", 4), by_hand)


@pytest.mark.slow
def test_with_every_animal_seen_memory_is_estimated_by_counting():
    # The second move of each: 20 of 100 that stayed at 1 leave it, and 30 of 50 that arrived there.
    counts = {"111": 80, "112": 20, "211": 20, "212": 30, "222": 70, "221": 30, "122": 10, "121": 40}
    model = mrdsl.load("multistate_memory").set("S = 1", "p = 1")
    fit = model.fit(pd.DataFrame({"ch": list(counts), "freq": list(counts.values())}))
    estimates = fit.estimates.estimate
    moves = [estimates[f"move[state={state}]"] for state in ("stayed1", "arrived1", "stayed2", "arrived2")]
    assert moves == pytest.approx([20 / 100, 30 / 50, 30 / 100, 40 / 50], abs=1e-4)
    # A third of those marked at 1 then leave it, which takes this mix of the two kinds.
    assert estimates["settled[code=1]"] == pytest.approx((0.6 - 1 / 3) / (0.6 - 0.2), abs=1e-4)


def test_an_uncertain_sighting_could_be_either_state():
    """As in Pradel (2005): the first sighting is certain to happen, but its code is not."""
    survival, detection, told = {"B": 0.9, "N": 0.7}, {"B": 0.8, "N": 0.4}, {"B": 0.6, "N": 0.3}
    at_first, change = {"B": 0.65, "N": 0.35}, {"B": 0.25, "N": 0.45}

    def step(now, after):
        if now == "x":
            return after == "x"
        if after == "x":
            return 1 - survival[now]
        return survival[now] * (1 - change[now] if after == now else change[now])

    def if_seen(state, code):
        return {state: told[state], "U": 1 - told[state]}.get(code, 0)

    def recorded(state, code):
        if state == "x":
            return code == "0"
        return 1 - detection[state] if code == "0" else detection[state] * if_seen(state, code)

    def by_hand(history):
        return sum(
            at_first[first]
            * if_seen(first, history[0])
            * prod(map(step, [first, *later], later))
            * prod(map(recorded, later, history[1:]))
            for first, *later in product("BN", *["BNx"] * (len(history) - 1))
        )

    true = {"S": [0.9, 0.7], "p": [0.8, 0.4], "delta": [0.6, 0.3], "pi": 0.65}
    true |= {"psi[state=breeder, to=nonbreeder]": 0.25, "psi[state=nonbreeder, to=breeder]": 0.45}
    assert_as(mrdsl.load("multievent"), true, histories("BNU", "0BNU", 4), by_hand)


def test_a_chick_is_out_of_sight_until_its_age_of_first_breeding():
    first_year, survival, p = 0.5, 0.85, 0.6
    starts_at = {1: 0.1, 2: 0.9 * 0.4, 3: 0.9 * 0.6 * 0.7, 4: 0.9 * 0.6 * 0.3}

    def as_breeder(codes):
        return prod(p if code == "B" else 1 - p for code in codes)

    def from_age_1(codes):
        return sum(
            share * as_breeder(codes[age - 1 :]) for age, share in starts_at.items() if "B" not in codes[: age - 1]
        )

    def by_hand(history):
        if history[0] == "B":
            return over_lifetimes(history, survival, lambda codes: as_breeder(codes[1:]))
        later = history[1:]
        if "B" in later:
            return first_year * over_lifetimes(later, survival, from_age_1)
        return 1 - sum(by_hand(other) for other in histories("C", "0B", len(history)) if "B" in other)

    true = {"phi_chick": first_year, "phi": survival, "p": p}
    true |= {f"recruit[age={age}]": chance for age, chance in enumerate([0.1, 0.4, 0.7])}
    assert_as(mrdsl.load("first_breeding"), true, histories("CB", "0B", 7), by_hand)
