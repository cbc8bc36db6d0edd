"""Which rows a result has, the range of each, and what the user should know of them."""

from dataclasses import replace

from mrdsl.bind.derive.probing import narrowest_scales
from mrdsl.bind.derive.rows import Derive, Row, numpy_quantities, rows_of
from mrdsl.bind.problem import Problem
from mrdsl.language.ir.derived import tallies


def list_rows(problem: Problem, derive: Derive) -> list[Row]:
    """The rows, in the order of `row_values`. Raises if a derived quantity makes no sense with these data."""
    memo = problem.layout.memo
    depends_on_data = problem.layout.counting or any(tally.kind == "ever" for tally in tallies(problem.layout.graph))
    if "rows" not in memo or depends_on_data:
        found = numpy_quantities(problem, derive)
        if "scales" not in memo:
            memo["scales"] = narrowest_scales(problem, derive, found)
        tables = [replace(own.table, scale=scale) for own, scale in zip(found, memo["scales"], strict=True)]
        memo["rows"] = [
            row for own, table in zip(found, tables, strict=True) for row in rows_of(own._replace(table=table))
        ]
        memo["remarks"] = [f"The derived quantity {own.name} {remark}." for own in found for remark in own.remarks]
    return memo["rows"]


def derived_notes(problem: Problem, derive: Derive) -> list[str]:
    if "remarks" not in problem.layout.memo:
        list_rows(problem, derive)
    return problem.layout.memo["remarks"]
