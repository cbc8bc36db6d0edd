"""The pm.Model that users are given. A fit samples a leaner one, with the same variables and the same density."""

import copy
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pytensor.graph.basic import Constant
from pytensor.raise_op import Assert

from mrdsl.arrays import Floats, Ints, Tensor
from mrdsl.bind.derive.expected import expected_census
from mrdsl.bind.derive.listing import list_rows
from mrdsl.bind.derive.rows import needs_census, numpy_scope, row_values
from mrdsl.bind.derive.scope import Census
from mrdsl.bind.derive.sessions import expected_in_sessions
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.problem import Problem
from mrdsl.bind.weights import numeric
from mrdsl.bind.work import blocks
from mrdsl.data.records import M_ARRAY, NESTS
from mrdsl.inference.labelled import animal_rows, labelled
from mrdsl.inference.simulation.simulate import redrawn

from . import likelihood, portable, sizes, variables  # noqa: F401  (portable registers itself)
from .arrays import Symbolic
from .graphs import Graphs
from .sampling.nuts import Space
from .sampling.starts import near_centre, nearest

_OTHER_DATA = "The model has the likelihood of its own histories alone. For others, call model.compile with them."


def public_model(graphs: Graphs) -> pm.Model:
    problem, layout = graphs.problem, graphs.layout
    independent = not graphs.coupled and not layout.places(Role.SWITCH).size
    rows = animal_rows(problem.data) if problem.data.reading.layout not in (M_ARRAY, NESTS) else None
    if not independent or rows is None:
        model, theta = graphs.module.build(graphs.block, layout)
    else:
        with pm.Model() as model:
            settings = variables.declare_priors(layout, None)
            theta = settings[0].theta
            variables.name_parameters(layout, graphs.module.parameters(theta, layout.report_frame))
            _observe(graphs, theta, rows)
    if independent and layout.graph.derived:
        with model:
            _name_derived(graphs, theta)
    _set_start(model, theta, problem)
    return model


def _observe(graphs: Graphs, theta: Tensor, rows: Ints) -> None:
    """Add the histories, given each animal's first capture or given that it was seen; and what else the data say."""
    problem, layout, model = graphs.problem, graphs.layout, pm.modelcontext(None)
    block, observed = blocks.whole(problem, by_history=True), problem.data.histories[rows].astype(np.int64)

    def log_probabilities(value: Tensor, theta: Tensor, _: Tensor) -> Tensor:
        terms = likelihood.terms(layout, graphs.module.table(theta.ravel(), block.frame, layout), block)
        logs = terms.units if terms.seen is None else terms.units - pt.log(terms.seen)[problem.histories.profile]
        if isinstance(value, Constant) and np.array_equal(value.data, observed):
            return logs[problem.history_of_row[rows]]
        return Assert(_OTHER_DATA)(logs[problem.history_of_row[rows]], pt.eq(value, observed).all())

    def draw(theta: Floats, _: Ints, rng: np.random.Generator, size: Any = None) -> Ints:
        return redrawn(problem, np.ravel(theta), rows, rng).astype(np.int64)

    model.add_coord("animal", np.arange(len(rows)))
    shape = {"signature": "(entry),(time)->(time)", "dtype": "int64", "dims": ("animal", "time")}
    pm.CustomDist("histories", theta, observed, logp=log_probabilities, random=draw, observed=observed, **shape)
    table = graphs.module.table(theta, graphs.block.frame, layout)
    if layout.likelihood == "pool":
        seen, pool = (
            likelihood.terms(layout, table, sizes.never_seen_only(graphs.block)).seen,
            problem.pool[problem.group],
        )
        spare = np.flatnonzero(pool > problem.seen)
        missed = ((pool - problem.seen)[spare] * pt.log1p(-seen[spare])).sum()
        pm.Potential("number seen", (problem.seen * pt.log(seen)).sum() + missed)
    if graphs.size_priors:
        pm.Potential("prior of N", sizes.log_factor(layout, table, graphs.block))


def _name_derived(graphs: Graphs, theta: Tensor) -> None:
    problem, layout, model = graphs.problem, graphs.layout, pm.modelcontext(None)
    shapes = numeric.at_theta(layout.skeleton, layout.rows_frame, np.zeros(graphs.size))
    values = {
        name: Symbolic.of(pt.broadcast_to(value, shapes[name].shape), (1, *shapes[name].shape))
        for name, value in graphs.module.parameters(theta, layout.rows_frame).items()
    }
    census = _expected(graphs, theta) if needs_census(layout) else None
    scope = numpy_scope(problem, values, Symbolic.of(theta, (1, graphs.size)), census)  # type: ignore[arg-type]
    flat = row_values(scope, graphs.module.derived)
    flat = flat if isinstance(flat, Symbolic) else Symbolic.of(flat, flat.shape)
    rows = list_rows(problem, graphs.module.derived)
    own = np.flatnonzero([row.kind == "derived" for row in rows])
    taken = {name: list(labels or ()) for name, labels in model.coords.items()}
    places, dims, coords = labelled([rows[i] for i in own], own[None, None], layout.occasions, taken, model.named_vars)
    for name, place in places.items():
        model.add_coords({dim: coords[dim] for dim in dims[name] if dim not in taken})
        where = place[0, 0]
        value = flat[0, np.nan_to_num(where).astype(int)].tensor
        pm.Deterministic(
            name, pt.switch(np.isnan(where), np.nan, value) if np.isnan(where).any() else value, dims=dims[name]
        )


def _expected(graphs: Graphs, theta: Tensor) -> Census:
    """The number never seen is its expectation, given the parameters and the data."""
    problem, layout = graphs.problem, graphs.layout
    frame = graphs.by_profile[0] if layout.counting else graphs.block.frame
    tensor = graphs.module.table(theta, frame, layout)
    table = Symbolic.of(tensor, (1, len(frame.class_of), layout.occasions, layout.skeleton.structure.columns.one + 1))
    if layout.counting:
        return expected_in_sessions(problem, table, frame, None)  # type: ignore[arg-type]
    terms = likelihood.terms(layout, tensor, sizes.never_seen_only(graphs.block))
    real, seen = (Symbolic.of(own, (1, len(problem.profiles))) for own in (terms.real, terms.seen))
    members = problem.seen / seen
    if layout.likelihood == "pool":
        members = (problem.seen + (problem.pool[problem.group] - problem.seen) * (real - seen) / (1 - seen)) / real
    return expected_census(problem, table, real, seen, members)  # type: ignore[arg-type]


def _set_start(model: pm.Model, theta: Tensor, problem: Problem) -> None:
    """Not by initial values, since PyMC cannot then find the log-likelihood, nor intervene in the model."""
    if not (near := near_centre(theta, problem)):
        return
    space = Space(model)
    point = nearest(space.function(near[:1]), near[1], space.initial)
    before, after = (space.function(model.free_RVs).evaluate(own[None]) for own in (space.initial, point))
    for variable, usual, start in zip(model.free_RVs, before, after, strict=True):
        if not np.allclose(usual, start):
            op = variable.owner.op = copy.copy(variable.owner.op)
            op.__class__, op.start = _with_start(op.__class__), start[0]


@cache
def _with_start(kind: type) -> type:
    own = type(kind.__name__, (kind,), {})
    _support_point.register(own)(lambda op, *_: pt.as_tensor(op.start))
    return own
