"""Which true value an estimate is held against."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from mrdsl.bind.derive.rows import Row
from mrdsl.language.syntax.source import Source, SpecFile
from mrdsl.model import Model
from mrdsl.workflows.studies.settings import Fitting


def expression_names(fits: Iterable[Fitting]) -> dict[str, str]:
    """For each expression in an `against`, the derived quantity of the generator that it becomes."""
    expressions = dict.fromkeys(expression for fit in fits for expression in fit.against.values() if expression)
    return {expression: f"against_{i}" for i, expression in enumerate(expressions, 1)}


def with_expressions(generator: Model, names: Mapping[str, str]) -> Source:
    source = generator.source
    lines = "".join(f"{name} = {expression}\n" for expression, name in names.items())
    layer = SpecFile("against", f"model study_truth extends {generator.name}\nderived {{\n{lines}}}\n")
    return replace(source, files=(layer, *source.files)) if lines else source


def picks(selector: str, row: Row) -> bool:
    """Whether "phi", or "phi[sex=F]", takes in this row."""
    name, _, rest = selector.partition("[")
    if name.strip() != row.name:
        return False
    clauses = (clause.rpartition("=") for clause in re.findall(r"[^,\]]+", rest.strip()))
    return all(str(row.index.get(axis.strip())) == level.strip().strip("\"'") for axis, _, level in clauses)


def same_label(one: str, other: str) -> bool:
    return one.replace(" ", "") == other.replace(" ", "")


class Truths:
    """The true values of one simulated data set."""

    def __init__(self, rows: Sequence[tuple[Row, float]], names: Mapping[str, str]) -> None:
        self._names = names
        self._rows: dict[str, list[tuple[Row, float]]] = {}
        for row, value in rows:
            self._rows.setdefault(row.name, []).append((row, value))

    def find(self, row: Row, against: Mapping[str, str]) -> float | None:
        """None unless there is one answer. A truth that does not vary over one of the row's axes holds all along it."""
        chosen = max((key for key in against if picks(key, row)), key=lambda key: key.count("="), default=None)
        name = row.name if chosen is None else self._names.get(against[chosen], "")
        found = [
            (own, value)
            for own, value in self._rows.get(name, ())
            if all(row.index.get(axis, level) == level for axis, level in own.index.items())
        ]
        if not found:
            return None
        first, value = found[0]
        if first.kind == "parameter" or (chosen is not None and row.kind != "derived"):
            # A rate that is the same in every group is also the rate of the groups pooled.
            return value if all(math.isclose(value, other) for _, other in found) else None
        # The count of one group is not that of all, nor the other way round.
        fits = first.index.keys() <= row.index.keys() if chosen else first.index.keys() == row.index.keys()
        return value if fits else None
