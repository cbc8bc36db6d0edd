"""What `mrdsl check` prints."""

from typing import Any

from mrdsl.language.ir.graph import Graph
from mrdsl.output.show.tables import (
    REST,
    Display,
    accounts_lines,
    arrival_text,
    data_columns,
    entry_text,
    matrices,
    parameter_table,
    statement_lists,
)

_WIDTH = 110


def describe(graph: Graph) -> str:
    sections = [
        [f"Model {graph.name}", f"States: {', '.join(graph.states)}"],
        _section(f"Entry: {entry_text(graph.entry)}", [arrival_text(arrival) for arrival in graph.entry.arrivals]),
        *(_section(table.title, _matrix(table)) for table in matrices(graph)),
    ]
    sections[-1].append(f"  ({REST} is what the other cells of a row leave of 1)")
    if graph.parameters:
        rows = [[name, f": {kind}", f"~ {formula}"] for name, kind, formula in parameter_table(graph).rows]
        sections.append(_section("Parameters", _aligned(rows) if _fits(rows) else [" ".join(row) for row in rows]))
    sections += [_section(title.capitalize(), lines) for title, lines in statement_lists(graph).items() if lines]
    sections += [_section("Likelihood", lines) for lines in [accounts_lines(graph)] if lines]
    if graph.family:
        sections[0].append(f"  ({', '.join(graph.family)} stand for the codes of the data, however many)")
    if graph.needs_sessions:
        sections[0].append("Needs closed sessions (--sessions). Transitions happen between them.")
    sections.append([f"Data columns needed: {', '.join(data_columns(graph)) or 'none'}"])
    return "\n\n".join("\n".join(section) for section in sections)


def summary(graph: Graph) -> dict[str, Any]:
    """The same, for JSON."""
    *moves, looks = matrices(graph)
    parameters = parameter_table(graph)
    return {
        "format": 1,
        "model": graph.name,
        "states": list(graph.states),
        "codes": list(graph.codes),
        "entry": {"form": entry_text(graph.entry), "lines": [arrival_text(a) for a in graph.entry.arrivals]},
        "transitions": [
            {"name": step.name, "matrix": _cells(table)} for step, table in zip(graph.steps, moves, strict=True)
        ],
        "observations": _cells(looks),
        "parameters": [dict(zip(parameters.header, row, strict=True)) for row in parameters.rows],
        **statement_lists(graph),
        "columns": data_columns(graph),
    }


def _cells(table: Display) -> list[list[str]]:
    return [[cell or "0" for cell in row[1:]] for row in table.rows]


def _section(title: str, lines: list[str]) -> list[str]:
    return [title, *(f"  {line}" for line in lines)]


def _matrix(table: Display) -> list[str]:
    """A grid where it fits the terminal, and otherwise a line for each cell that is not empty."""
    grid = [table.header, *([cell or "." for cell in row] for row in table.rows)]
    if _fits(grid):
        return _aligned(grid)
    cells = (
        (row[0], column, cell) for row in table.rows for column, cell in zip(table.header[1:], row[1:], strict=True)
    )
    return _aligned([[state, f"-> {column}", f": {cell}"] for state, column, cell in cells if cell])


def _widths(rows: list[list[str]]) -> list[int]:
    return [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]


def _fits(rows: list[list[str]]) -> bool:
    return sum(_widths(rows)) <= _WIDTH


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = _widths(rows)
    return ["".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
