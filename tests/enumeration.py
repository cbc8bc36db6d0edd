"""Every path of an animal, listed one by one. It shares no code with mrdsl."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple


class Context(NamedTuple):
    time: int  # from 1
    age: int
    cohort: int | None
    animal: dict


class Path(NamedTuple):
    chance: float
    codes: str
    states: tuple  # as the animal is looked for; None before it enters
    visited: tuple  # by occasion, the states before and after any `then`


@dataclass
class Animal:
    """Each rule takes (state, context) and lists (outcome, chance), leaving out what is left over."""

    occasions: int
    steps: list
    look: object  # outcomes are (code, state after)

    def paths(self, time, state, animal, dots=(), first_code=None):
        """Of an animal that enters in this state now; or, with `first_code`, is released in it now."""
        start = Path(1.0, "0" * (time - 1), (None,) * (time - 1), ((),) * (time - 1))
        yield from self._from(start, state, Context(time, 0, None, animal), dots, first_code)

    def _from(self, path, state, context, dots, first_code=None):
        if first_code or context.time in dots:
            looks = [((first_code or ".", state), 1.0)]
        else:
            looks = _completed(self.look(state, context), ("0", state))
        for (code, after), chance in looks:
            here = Path(path.chance * chance, path.codes + code, (*path.states, state), (*path.visited, (state, after)))
            if context.time == self.occasions:
                yield here
                continue
            marked = context._replace(cohort=context.cohort or (context.time if code not in "0." else None))
            onward = [(after, 1.0)]
            for step in self.steps:
                onward = [(b, p * q) for a, p in onward for b, q in _completed(step(a, marked), a)]
            later = marked._replace(time=context.time + 1, age=context.age + 1)
            for target, moving in onward:
                yield from self._from(here._replace(chance=here.chance * moving), target, later, dots)


def _completed(outcomes, otherwise):
    every = [*outcomes, (otherwise, 1 - sum(chance for _, chance in outcomes))]
    return [(outcome, chance) for outcome, chance in every if chance > 1e-13]


def matches(path, history, lost):
    """A lost animal's history stops at its last sighting. Before entry, a dot and a 0 are the same."""
    end = len(history.rstrip("0.")) if lost else len(history)
    return path.codes[:end].replace(".", "0") == history[:end].replace(".", "0")


def tally(path, kind, states, until=None):
    """A path's part in count, entered, arrived (by occasion) or ever, leaving out occasions after `until`."""
    until = until or len(path.states)
    if kind == "ever":
        return [any(state in states for pair in path.visited[:until] for state in pair)]
    before = (None, *path.states)
    fresh = {"count": lambda s: True, "entered": lambda s: s is None, "arrived": lambda s: s not in states}[kind]
    return [t < until and now in states and fresh(before[t]) for t, now in enumerate(path.states)]


def population_terms(form, rows, chance_of, never, unseen=None, pool=None, inclusion=None):
    """The log-likelihood of one group. Each row is (history, count), and a negative count is a loss."""
    n = sum(abs(count) for _, count in rows)
    total = sum(abs(count) * math.log(chance_of(history, count < 0)) for history, count in rows)
    if form == "conditional":
        return total - n * math.log(1 - never)
    if form == "pool":
        return total + n * math.log(inclusion) + (pool - n) * math.log(1 - inclusion * (1 - never))
    newly = defaultdict(int)
    for history, count in rows:
        newly[len(history) - len(history.lstrip("0."))] += abs(count)
    ways = math.lgamma(n + unseen + 1) - math.lgamma(unseen + 1) - sum(math.lgamma(u + 1) for u in newly.values())
    return total + unseen * math.log(never) + ways
