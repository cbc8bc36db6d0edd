"""The search for the maximum, from each start."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.derive.rows import Row
from mrdsl.bind.parameters.theta import Role
from mrdsl.errors import Fault, SpecError
from mrdsl.inference.caps import Caps
from mrdsl.inference.options import Options

from .integrating import objective_of
from .newton import Minimum, minimise
from .objective import Direct
from .peaks import SAME_HEIGHT, chosen, described, find_peaks, peak_warnings
from .program import Program
from .starts import default_starts, starting_points

_QUADRATURE_ERROR = 1e-4  # in ln L
Say = Callable[[str], None]


class Search(NamedTuple):
    objective: Direct
    best: Minimum
    starts: int
    warnings: list[str]
    details: dict[str, Any]


def find_maximum(program: Program, rows: Sequence[Row], setting: Floats, options: Options, say: Say) -> Search:
    given = options.start is not None and len(options.start) == program.size
    count = options.starts or default_starts(program) + given
    found: list[tuple[Direct, Minimum]] = []
    known: list[Minimum] = []
    caps, points = Caps(program.problem), starting_points(program.problem, count + 20, options.seed or 0)
    for tried, theta in enumerate(itertools.chain([np.array(options.start)] if given else [], points)):
        theta[program.layout.places(Role.SWITCH)] = setting
        say(f"searching from start {tried + 1} of {max(count, tried + 1)}")
        objective = objective_of(program, theta, known)
        found.append((objective, _within_caps(objective, objective.minimum(theta[objective.free]), caps)))
        # A start that failed earns a few more.
        if tried + 1 >= count and (tried >= count + 2 or any(not minimum.failure for _, minimum in found)):
            break
    objective, best = min(found, key=lambda pair: pair[1].value + bool(pair[1].failure) * SAME_HEIGHT / 2)
    if not np.isfinite(best.value):
        cause = "the likelihood is 0 or has no value at every point that was tried"
        remedy = "Look for a weight that divides by 0 or leaves [0, 1], and for very long intervals in small units."
        raise SpecError(Fault(cause, program.layout.graph.entry.span, remedy))
    warnings, details, peaks = [], {}, find_peaks(found, given)
    if given and found[0][1].failure and not best.failure:
        warnings.append(f"From your starting values, {found[0][1].failure}. The result is from other starts.")
    if options.peak or not best.failure:
        shown = chosen(peaks, options.peak or 1)
        objective, best = shown.objective, shown.best
        if known and not any(best is own for own in known):  # It has another end's Hessian.
            best = minimise(objective, best.point)
        warnings += peak_warnings(peaks, shown, len(found), given)
        details = {"peaks": described(peaks, shown, rows)} if len(peaks) > 1 else {}
    return _with_enough_nodes(Search(objective, best, len(found), warnings, details))


def _within_caps(objective: Direct, found: Minimum, caps: Caps) -> Minimum:
    """Search again from just inside any cap that was passed, for as long as that gains."""
    while caps.caps and np.isfinite(found.value):
        if (start := caps.inside(objective.whole(found.point))) is None:
            break
        again = objective.minimum(start[objective.free])
        if not again.value < found.value - 1e-6:
            break
        found = again
    return found


def _with_enough_nodes(search: Search) -> Search:
    """Refine the quadrature until doing so again leaves the likelihood as it is."""
    while len(search.objective.program.problem.nodes[1]) > 1:
        program, theta = search.objective.program, search.objective.whole(search.best.point)
        finer = program.problem.refined()
        if finer is None:
            warning = "The integral over animals may be inexact: it needed more nodes than can be afforded."
            return search._replace(warnings=[*search.warnings, warning])
        closer = Program(program.module, finer)
        if abs(closer.value(theta) - program.value(theta)) < _QUADRATURE_ERROR:
            break
        objective = objective_of(closer, theta)
        search = search._replace(objective=objective, best=objective.minimum(search.best.point))
    return search
