"""What a user should be told about how a model met their data."""

from collections.abc import Iterator

from mrdsl.bind.checks.idle import idle_notes
from mrdsl.bind.checks.reading import reading_notes
from mrdsl.bind.checks.time import time_notes
from mrdsl.bind.layout import Layout
from mrdsl.bind.structure.needs import Needs
from mrdsl.data.dataset import Data
from mrdsl.errors import listing
from mrdsl.language.ir.expressions import Param, variables, walk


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
    yield from _of_losses(layout, data)
    if "idle" not in layout.memo:
        layout.memo["idle"] = list(idle_notes(layout))
    yield from layout.memo["idle"]
    if layout.likelihood == "conditional" and layout.graph.entry.likelihood is None:
        unknown = sorted({*layout.classes.numbers, *layout.classes.classes} - set(layout.covariates.by))
        yield f"The likelihood is conditional on being seen, as the {listing(unknown)} of unseen animals is not known."


def _of_losses(layout: Layout, data: Data) -> Iterator[str]:
    graph = layout.graph
    if not graph.lost_guessed or not data.lost.any():
        return
    if graph.lost:
        sums = ", ".join(" + ".join(codes) for codes in graph.lost)
        yield f"An animal that was not released cannot be found dead later, as in `observations(lost = {sums})`."
    elif any("dt" in variables(own.weight) for own in graph.sightings if own.weight):
        yield (
            "Some animals were not released, and the observations use dt, so a last code also tells of an interval "
            "that the animal never had. If that is not meant, list the codes that it could not tell apart, as in "
            "`observations(lost = 10 + 11)`; if it is, give the code alone."
        )
