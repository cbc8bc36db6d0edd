"""What a user should be told about how a model met their data."""

from collections.abc import Iterator

import numpy as np

from mrdsl.bind.checks.reading import reading_notes
from mrdsl.bind.checks.time import time_notes
from mrdsl.bind.layout import Layout
from mrdsl.bind.structure.needs import Needs
from mrdsl.data.dataset import Data
from mrdsl.errors import listing
from mrdsl.language.ir.expressions import Param, show, walk


def _parameters(needs: Needs, kind: str) -> set[str]:
    """Those in the sites of one kind."""
    nodes = (node for site in needs.sites if site.kind == kind for node in walk(site.expr))
    return {node.name for node in nodes if isinstance(node, Param)}


def binding_notes(layout: Layout, data: Data) -> Iterator[str]:
    needs = layout.skeleton.needs
    yield from reading_notes(layout, data)
    yield from time_notes(layout)
    if layout.fieldwork.skipped.any() and (both := sorted(_parameters(needs, "look") & _parameters(needs, "move"))):
        yield (
            f"The data have dots, and {listing(both)} stands in both observations and transitions. At a dot the "
            "observations are skipped and the transitions are not, which biases a model whose transitions are "
            "conditional on not being seen. Write the unseen code there, and fix the chance of being seen at 0."
        )
    for name, rules in layout.skeleton.rules.items():
        touched = layout.reach.touched[name]
        for constraint, chosen in rules.chosen:
            within = isinstance(constraint.value, Param) and constraint.value.name == name
            linked = touched & np.isin(rules.root, rules.root[chosen]) if within else touched & chosen
            if constraint.target.selector and linked.sum() <= within:
                text = f"{show(constraint.target)} = {show(constraint.value)}"
                yield f"The constraint {text} changes nothing: it names a cell that no history can touch."
    if layout.likelihood == "conditional" and layout.graph.entry.likelihood is None:
        unknown = sorted({*layout.classes.numbers, *layout.classes.classes} - set(layout.covariates.by))
        yield f"The likelihood is conditional on being seen, as the {listing(unknown)} of unseen animals is not known."
