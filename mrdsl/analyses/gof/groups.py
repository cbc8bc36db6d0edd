"""The groups that goodness of fit keeps apart."""

from collections.abc import Sequence

from mrdsl.arrays import Ints
from mrdsl.bind.problem import Problem
from mrdsl.data.dataset import Data
from mrdsl.errors import DataError, Fault, Span, nearest

By = str | Sequence[str] | None


def group_columns(problem: Problem, by: By) -> tuple[str, ...]:
    """The lasting classes that the model reads; and `by`, or else the groups that the data declare, as a .inp does."""
    data = problem.data
    known = {name.casefold(): name for name in data.columns}
    read = [name for name in problem.profiles.classes if name.casefold() in known]
    if by is None:
        by = [name for name, column in data.columns.items() if column.order is not None]
    names = []
    for name in [*read, *([by] if isinstance(by, str) else by)]:
        if name not in data.columns and name.casefold() not in known:
            remedy = nearest(name, data.columns) or "These data have no columns but the histories."
            raise DataError(Fault(f"there is no column '{name}' to group by", Span(data.source), remedy))
        names.append(name if name in data.columns else known[name.casefold()])
    if doubts := [doubt for name in names if (doubt := data.columns[name].doubt)]:
        raise DataError(*doubts)
    return tuple(dict.fromkeys(names))


def group_levels(data: Data, names: Sequence[str]) -> list[tuple[tuple[str, ...], Ints]]:
    """For each column, its levels and the level of each row. A missing value is a last level with no name."""
    found = [data.columns[name].factor() for name in names]
    return [((*levels, ""), index % (len(levels) + 1)) for levels, index in found]
