"""What the drawing of a life cycle says: a panel for entry and sightings, and one for each step of transitions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from mrdsl.language.analyse.usage import Reads
from mrdsl.language.ir.expressions import Binary, Call, Expr, Negate, Param, is_number
from mrdsl.language.ir.graph import Graph, Step
from mrdsl.output.show.tables import entry_text, weight_text

_LONGEST_LABEL = 46  # characters; a longer weight gets a number, and is written out underneath
Numbers = Mapping[tuple[str, str], object]  # the fitted chances of one step, by the source and the target or code


class Arrow(NamedTuple):
    source: str  # "" for entry
    target: str  # a state that has a box; or else the words at which a short stub ends
    label: str
    number: str = ""
    is_stub: bool = False

    @property
    def words(self) -> str:
        return f"{self.label} = {self.number}" if self.number and not is_number(self.label) else self.label


@dataclass
class StepPanel:
    title: str
    states: list[str]
    arrows: list[Arrow]
    of_sightings: bool = False

    @property
    def is_dense(self) -> bool:
        """So many arrows that a grid is the clearer."""
        between = sum(not own.is_stub and own.source not in ("", own.target) for own in self.arrows)
        return between > max(10, 1.5 * len(self.states))


@dataclass
class LifeCycle:
    graph: Graph
    numbers: Sequence[Numbers] = ()  # for each step, and last the observations
    long_weights: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        graph = self.graph
        self._reads = Reads(graph).by_parameter
        self.seen = {own.source for own in graph.sightings if own.code != graph.unseen}
        leaving = {edge.source for step in graph.steps for edge in step.edges if edge.source != edge.target}
        leaving |= {own.source for own in graph.sightings}
        self.ends = {*graph.states} - leaving - {own.state for own in graph.entry.arrivals}
        self.panels = [*map(self._step, range(len(graph.steps)), graph.steps), self._sightings()]

    def _label(self, weight: Expr | None, **ends: str) -> str:
        text = weight_text(weight and self._own_cells(weight, ends))
        if len(text) <= _LONGEST_LABEL:
            return text
        return self.long_weights.setdefault(weight_text(weight), f"[{len(self.long_weights) + 1}]")

    def _own_cells(self, expr: Expr, ends: Mapping[str, str]) -> Expr:
        """With phi[adult] or psi[a→b] for a parameter that differs from edge to edge."""
        match expr:
            case Param(name, selector):
                axes = self._reads[name] | ({"state"} if self.graph.parameter(name).axis == "to" else set())
                picks = {pick.axis: pick.labels[0] for pick in selector if pick.axis in ("state", "to", "code")}
                cell = "→".join(
                    ({**ends, **picks})[axis]
                    for axis in ("state", "to", "code")
                    if axis in axes and (axis in ends or axis in picks)
                )
                others = [str(pick) for pick in selector if pick.axis not in picks]
                return Param(f"{name}[{', '.join(filter(None, [cell, *others]))}]" if cell or others else name)
            case Binary(_, left, right):
                return replace(expr, left=self._own_cells(left, ends), right=self._own_cells(right, ends))
            case Negate(operand):
                return replace(expr, operand=self._own_cells(operand, ends))
            case Call(_, arguments):
                return replace(expr, arguments=tuple(self._own_cells(own, ends) for own in arguments))
        return expr

    def _number(self, step: int, source: str, end: str) -> str:
        return str(self.numbers[step].get((source, end), "")) if self.numbers else ""

    def _step(self, place: int, step: Step) -> StepPanel:
        arrows = []
        for edge in step.edges:
            label = self._label(edge.weight, state=edge.source, to=edge.target)
            number, ends = self._number(place, edge.source, edge.target), edge.target in self.ends
            arrows.append(Arrow(edge.source, edge.target, label, number, ends and edge.source != edge.target))
        for state in dict.fromkeys(edge.source for edge in step.edges):
            if all(edge.target != state and edge.weight for edge in step.edges if edge.source == state):
                number = self._number(place, state, state)
                arrows += [Arrow(state, state, "stays", number)] if number.strip("0.") else []
        boxes = {state for own in arrows for state in (own.source, *[own.target] * (not own.is_stub))}
        title = step.name.capitalize() or "Transitions"
        title = f"{place + 1}. {title}" if self.graph.steps[1:] else title
        return StepPanel(title, [state for state in self.graph.states if state in boxes], arrows)

    def _sightings(self) -> StepPanel:
        graph, arrows = self.graph, []
        for arrival in graph.entry.arrivals:
            label = self._label(arrival.weight, state=arrival.state, **({"code": arrival.code} if arrival.code else {}))
            if arrival.code is not None:
                label = f"first seen as {arrival.code}" + ("" if label == "1" else f": {label}")
            arrows.append(Arrow("", arrival.state, label))
        for own in graph.sightings:
            words = own.code + (f", then {own.target}" if own.target != own.source else "")
            label = self._label(own.weight, state=own.source, code=own.code)
            arrows.append(Arrow(own.source, words, label, self._number(-1, own.source, own.code), True))
        boxes = {own.source or own.target for own in arrows}
        return StepPanel("Entry and sightings", [state for state in graph.states if state in boxes], arrows, True)

    def key(self) -> list[str]:
        lines = [
            f"Entry: {entry_text(self.graph.entry)}.",
            "With no arrow taken, an animal stays as it is, or is not seen.",
        ]
        if any(state not in self.seen for panel in self.panels for state in panel.states):
            lines.append("Dashed box: a state in which it cannot be seen.")
        if any("(" in arrow.number for panel in self.panels for arrow in panel.arrows):
            lines.append(
                "A chance that varies by group, occasion or age has its mean, and in brackets its least and most."
            )
        return lines + [f"{mark} = {text}" for text, mark in self.long_weights.items()]
