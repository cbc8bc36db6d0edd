"""The range of a derived quantity, found by trying wild values.

Rules such as "a product of probabilities is one" cannot see that exp(-h), a / (a + b) or one count over a larger one
lies between 0 and 1. The trials are freer than the model is, so a range that holds in them holds in it.
"""

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.derive.rows import Derive, Reported, numpy_scope, quantities
from mrdsl.bind.derive.scope import Census, ever_sets, membership
from mrdsl.bind.derive.table import Scale
from mrdsl.bind.layout import Layout
from mrdsl.bind.problem import Problem
from mrdsl.bind.weights import numeric
from mrdsl.language.ir.expressions import Tally

_TRIALS = 200
_MOST_NUMBERS = 100_000  # in the largest array of one trial; beyond it the rules alone decide
_WIDEST = 25.0  # on a link scale
_ANIMALS = 6
_ROUNDING = 1e-9


def narrowest_scales(problem: Problem, derive: Derive, found: list[Reported]) -> list[Scale]:
    """For each of `found`."""
    layout = problem.layout
    counts = {derived.name for derived in layout.graph.derived if isinstance(derived.expr, Tally)}
    open_ = [own.kind == "derived" and own.table.scale != "unit" and own.name not in counts for own in found]
    sizes = [
        layout.group_count * layout.occasions * len(layout.graph.states) ** 2,
        *(own.table.valid.size for own in found),
    ]
    sizes += [len(layout.reported) * cells.index[0].size for cells in layout.skeleton.cells.values()]
    if not any(open_) or max(sizes) > _MOST_NUMBERS:
        return [own.table.scale for own in found]
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        theta = _wild(rng, len(layout.roles))
        tried = quantities(numpy_scope(problem, _parameters(layout, rng), theta, _census(layout, rng)), derive)
    return [
        _narrowest(trial.table.flat(), own.table.scale) if is_open else own.table.scale
        for own, trial, is_open in zip(found, tried, open_, strict=True)
    ]


def _narrowest(values: Floats, known: Scale) -> Scale:
    """`values` is (trial, cell)."""
    if len(values) < _TRIALS or not (values[1:] > values[:-1]).any() or (values < -_ROUNDING).any():
        return known
    return "positive" if (values > 1 + _ROUNDING).any() else "unit"


def _wild(rng: np.random.Generator, size: int) -> Floats:
    """(trial, size). In some trials all are extreme together, and in others each goes its own way."""
    together, apart = _WIDEST / 2 * rng.random((2, _TRIALS, 1)) ** 2
    return together * rng.choice([-2, 2], (_TRIALS, 1)) + apart * rng.uniform(-2, 2, (_TRIALS, size))


def _parameters(layout: Layout, rng: np.random.Generator) -> dict[str, Floats]:
    """Each by (trial, profile, occasion, slot). Constraints and bounds hold, and formulas do not."""
    skeleton, count = layout.skeleton, len(layout.reported)
    frame = layout.rows_frame.take(np.tile(np.arange(count), _TRIALS))
    # Each profile has values of its own where selected numbers tell it from another of its class.
    settings = count // len(layout.classes)
    row = np.repeat(np.arange(_TRIALS * settings), len(layout.classes))[:, None, None]

    def eta(name: str) -> Floats:
        rules = skeleton.rules[name]
        by_cell = _wild(rng, settings * len(rules.root)).reshape(_TRIALS * settings, -1)[:, rules.root]
        by_cell = by_cell > 0 if skeleton.cells[name].parameter.type == "indicator" else by_cell * ~rules.reference
        return 1.0 * by_cell[row, frame.spreads[name].cell]

    values = numeric.parameters(skeleton, frame, eta, generic=True)
    return {name: value.reshape(_TRIALS, count, *value.shape[1:]) for name, value in values.items()}


def _census(layout: Layout, rng: np.random.Generator) -> Census:
    """A few kinds of animal, in any numbers, that pass through the states in any order."""
    states, shape = len(layout.graph.states), (_TRIALS, layout.group_count, _ANIMALS)
    number = np.exp(rng.uniform(-5, _WIDEST, (_TRIALS, 1, 1)) + rng.normal(0, 3, shape))
    time = np.arange(layout.occasions)
    entered = time >= rng.integers(0, layout.occasions, (*shape, 1))
    now = np.where(entered, rng.integers(0, states, entered.shape), states)  # the last is "not yet"
    before = np.where(time > 0, np.roll(now, 1, axis=-1), states)
    flows = np.zeros((*shape[:2], layout.occasions, states + 1, states + 1))
    trial, group = np.arange(_TRIALS)[:, None, None, None], np.arange(layout.group_count)[:, None, None]
    np.add.at(flows, (trial, group, time, before, now), number[..., None])
    inside = np.pad(membership(layout.graph, ever_sets(layout.graph)), ((0, 0), (0, 1)))
    ever = np.einsum("skga,kga->kgs", inside[:, now].any(axis=-1), number)
    return Census(flows[..., :-1], ever, *rng.random((2, *shape[:2])) ** 4)
