"""Where a user wants the search to start: at some values, or at an earlier fit. What is not said stays ordinary."""

import os

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.centre import central
from mrdsl.bind.layout import Layout
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.problem import Problem
from mrdsl.bind.weights import numeric
from mrdsl.errors import Fault, MrdslError, listing
from mrdsl.inference.result import Result
from mrdsl.inference.simulation.truth import GivenParameter, TrueValues, given_for
from mrdsl.language.ir.evaluate import has_moving_bounds, logistic
from mrdsl.language.ir.links import LINKS

_FAR = 6.0  # on the logit scale: from farther out a search would not come back


def starting_theta(problem: Problem, start: TrueValues | Result) -> Floats:
    layout, theta = problem.layout, central(problem)
    if isinstance(start, Result) and not layout.designs.keys() & start.problem.layout.designs.keys():
        cause = f"the earlier fit has none of this model's parameters: {listing(layout.designs)}"
        raise MrdslError(Fault(cause, None, "Give starting values by name instead."))
    if isinstance(start, os.PathLike) or (isinstance(start, str) and os.path.isdir(start)):
        raise MrdslError(Fault(f"{start} is a folder, not starting values", None, "Give start=mrdsl.load_fit(folder)."))
    given = [] if isinstance(start, Result) else given_for(layout, start, "starting values")
    for name in layout.designs:
        reader = GivenParameter(layout, name, theta)  # which also puts standard deviations into theta
        if isinstance(start, Result):
            cells, coefficients = _of_earlier_fit(layout, name, start, theta)
        else:
            cells, coefficients, *_ = reader.values(given)
        _move_toward(layout, name, theta, reader.predictor(cells, _moving_bounds(layout, name, theta)), coefficients)
    spreads = np.isin(layout.roles, (Role.LOG_SD, Role.CORRELATION))
    return np.where(spreads, np.clip(theta, central(problem) - 3, central(problem) + 3), theta)


def _at_cells(layout: Layout, name: str, values: Floats) -> Floats:
    """From (..., class, occasion, slot) to (..., cell)."""
    cell = layout.report_frame.spreads[name].cell
    shape = np.broadcast_shapes(cell.shape, values.shape[-3:])
    first = np.unique(np.broadcast_to(cell, shape), return_index=True)[1]
    return np.broadcast_to(values, (*values.shape[:-3], *shape)).reshape(*values.shape[:-3], -1)[..., first]


def _moving_bounds(layout: Layout, name: str, theta: Floats) -> list[Floats] | None:
    parameter, frame = layout.graph.parameter(name), layout.report_frame
    if not has_moving_bounds(parameter):
        return None
    ends = numeric.bounds(layout.skeleton, frame, numeric.at_theta(layout.skeleton, frame, theta), name)
    return [_at_cells(layout, name, end) for end in ends]


def _move_toward(layout: Layout, name: str, theta: Floats, eta: Floats, coefficients: Floats) -> None:
    """The least change to theta that comes nearest to these predictors and coefficients, where they are not NaN."""
    design, parameter, frame = layout.designs[name], layout.graph.parameter(name), layout.report_frame
    if not design.places.size or parameter.type == "indicator":
        return
    if parameter.type != "real":
        eta = np.clip(eta, *sorted(LINKS[parameter.link].linked(logistic(np.array([-_FAR, _FAR])))))
    units = np.eye(len(theta))[design.places]
    by_cell = numeric.predictor(units, frame.linear[name]._replace(effects=()), frame.spreads[name].cell)
    matrix = np.vstack([_at_cells(layout, name, by_cell).T[design.applies], design.to_user])
    target = np.r_[eta[design.applies], coefficients]
    known = np.isfinite(target)
    theta[design.places] += np.linalg.lstsq(matrix[known], (target - matrix @ theta[design.places])[known])[0]


def _of_earlier_fit(layout: Layout, name: str, fit: Result, theta: Floats) -> tuple[Floats, Floats]:
    """Each cell takes the mean of the earlier cells that agree with it on the axes that both have. Slopes and standard
    deviations are taken by name."""
    cells, design = layout.skeleton.cells[name], layout.designs[name]
    rows = [own for own in fit.outcome.estimates if own.row.name == name and own.row.kind == "parameter"]
    axes = [axis for axis in cells.axes if rows and axis in rows[0].row.index]
    found: dict[tuple[str, ...], list[float]] = {}
    for own in rows:
        found.setdefault(tuple(str(own.row.index[axis]) for axis in axes), []).append(own.estimate)
    keys = [tuple(layout.covariates.levels[a][cells.coordinates[a][cell]] for a in axes) for cell in range(len(cells))]
    values = np.array([np.mean(found.get(key, np.nan)) for key in keys])
    earlier = {own.row.label: own.estimate for own in fit.outcome.estimates if own.status == "ok"}
    for place, labels in layout.names_of_place.items():
        if (value := earlier.get(labels[0])) is not None:
            theta[place] = np.log(value) if layout.roles[place] == Role.LOG_SD else 2 * np.arctanh(value)
    slopes = design.matrices[1:].any(axis=(0, 1))
    coefficients = np.array([earlier.get(f"{name}.{own}", np.nan) for own in design.coefficients])
    return values, np.where(slopes, coefficients, np.nan)
