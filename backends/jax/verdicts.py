"""The status of each row of a maximum-likelihood fit, and its warnings."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.derive.rows import Row
from mrdsl.bind.weights import numeric
from mrdsl.errors import listing
from mrdsl.inference.confounding import explain, explain_on_boundary
from mrdsl.inference.estimate import Estimate, Status
from mrdsl.inference.rank import Rank, rank_on_boundary

from .newton import Minimum
from .program import Program
from .uncertainty import Uncertainty

_NEVER = 1e-6  # a weight


def find_statuses(rows: Sequence[Row], rank: Rank, found: Uncertainty) -> list[Status]:
    at_ends = {
        row.name.partition(".")[0] for row, boundary in zip(rows, found.boundary & ~rank.fixed, strict=True) if boundary
    }
    statuses: list[Status] = []
    for i, row in enumerate(rows):
        # A coefficient runs off to infinity when a cell goes to the end of its range.
        runs_off = found.undetermined[i] and row.kind == "coefficient" and row.name.partition(".")[0] in at_ends
        if rank.fixed[i]:
            statuses.append("fixed")
        elif rank.confounded[i] or (found.undetermined[i] and not runs_off):
            statuses.append("confounded")
        else:
            statuses.append("boundary" if found.boundary[i] or runs_off else "ok")
    return statuses


def fit_warnings(
    program: Program, theta: Floats, estimates: Sequence[Estimate], rank: Rank, best: Minimum
) -> Iterator[str]:
    if best.failure:
        yield f"The fit did not converge: {best.failure}. Do not use it. Try more --starts, or a simpler model."
    if rank.confounded.any():
        yield from explain([e.row for e in estimates], rank, np.array([e.estimate for e in estimates]))
    shown = [(i, e) for i, e in enumerate(estimates) if not e.row.minor and e.status != "ok"]
    if flat := [i for i, e in shown if e.status == "confounded" and not rank.confounded[i]]:
        yield from _why_flat(program, theta, estimates, flat)
    # That every animal was followed is no cause for a warning.
    shown = [(i, e) for i, e in shown if e.row.name != program.layout.graph.accounts.censoring]
    at_ends = [e for _, e in shown if e.status == "boundary" and e.row.kind != "derived"]
    # A cell at its end sends many coefficients off with it.
    names = {e.row.name for e in at_ends}
    follows = [
        e.row.kind == "coefficient" and bool(e.row.index) and e.row.name.partition(".")[0] in names for e in at_ends
    ]
    if ends := [e.row.label for e, with_cell in zip(at_ends, follows, strict=True) if not with_cell]:
        yield f"Estimated on a boundary, where there is no standard error: {listing(ends)}."
    if lacking := [e.row.label for e in estimates if not math.isfinite(e.estimate) and not e.row.minor]:
        yield f"These have no value at the estimates: {listing(lacking)}."


def _why_flat(program: Program, theta: Floats, estimates: Sequence[Estimate], flat: list[int]) -> Iterator[str]:
    """For rows that the design could estimate, and these data cannot."""
    layout, rows = program.layout, [estimate.row for estimate in estimates]
    ends = [i for i, e in enumerate(estimates) if e.status == "boundary" and e.row.kind == "parameter"]
    if ends:
        frame = layout.report_frame
        with np.errstate(all="ignore"):
            table = numeric.table(layout.skeleton, frame, numeric.at_theta(layout.skeleton, frame, theta))
        held = rank_on_boundary(program, theta, layout.estimated, layout.reach.possible & (table > _NEVER))
        held = held._replace(confounded=held.confounded & np.isin(np.arange(len(rows)), flat))
        if held.confounded.any():
            # It is a rate of 0 that hides things, where there is one.
            zeros = [i for i in ends if abs(estimates[i].estimate) < 1e-3 and not rows[i].minor]
            yield from explain_on_boundary(rows, held, np.array([e.estimate for e in estimates]), zeros or ends)
        flat = [i for i in flat if not held.confounded[i]]
    if flat:
        yield (
            f"These data are too few to estimate {listing(rows[i].label for i in flat)}: the likelihood is flat there, "
            "though a larger study would settle it."
        )
