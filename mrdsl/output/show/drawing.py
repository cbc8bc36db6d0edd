"""The life cycle as boxes and arrows.

The states stand in a row. An arrow rises from its box, runs along a track and comes down on another. Lines are upright
only over boxes and labels lie only between them, so nothing crosses a label. All lengths are in points.
"""

import io
import textwrap
import warnings
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path
from matplotlib.textpath import text_to_path

from mrdsl.errors import Fault, SpecError
from mrdsl.language.ir.expressions import Expr
from mrdsl.language.ir.graph import Graph
from mrdsl.output.show.tables import entry_text, weight_text

MOST_STATES, MOST_ARROWS = 40, 400
_FONT = ["DejaVu Sans", "sans-serif"]
_SIZE, _LINE, _TRACK, _PORT, _PAD, _BELOW = 9, 13, 20, 11, 10, 24
_LONGEST_LABEL = 24  # characters; a longer weight gets a letter, and is written out underneath
_STEP_COLOURS = ("#222222", "#b34700", "#8a2f8f", "#7a6a00", "#b0003a")
_CIRCLED = "①②③④⑤⑥⑦⑧⑨⑩"
_ENTRY, _SEEN = "#007a52", "#0a5fa8"


@dataclass(eq=False)
class _Arrow:
    source: int
    target: int
    label: str
    colour: str
    track: int = 0  # 0 is straight across to the next box
    ends: dict[int, float] = field(default_factory=dict)  # where it meets each box

    @property
    def gaps(self) -> range:
        return range(min(self.source, self.target), max(self.source, self.target))

    @property
    def label_gap(self) -> int:
        return self.source if self.target > self.source else self.source - 1


@dataclass
class _Box:
    name: str
    sightings: list[str] = field(default_factory=list)
    below: list[tuple[str, str]] = field(default_factory=list)  # the label and colour of each entry and loop
    left: float = 0
    right: float = 0


def _width(text: str, size: float = _SIZE, weight: str = "normal") -> float:
    font = FontProperties(family=_FONT, size=size, weight=weight)
    return float(text_to_path.get_text_width_height_descent(text, font, ismath=False)[0])


def _slot(label: str) -> float:
    return max(_width(label), 24) + _PAD


class _Diagram:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        busy = {edge.source for step in graph.steps for edge in step.edges} | {s.source for s in graph.sightings}
        # States such as `dead` go last, wherever `extends` left them.
        self.boxes = [_Box(state) for state in sorted(graph.states, key=lambda state: state not in busy)]
        self.arrows: list[_Arrow] = []
        self.letters: dict[str, str] = {}
        self.key = [(f"entry: {entry_text(graph.entry)}", _ENTRY), ("in a box: each code, and its chance", _SEEN)]
        self._gather()
        if len(self.boxes) > MOST_STATES or len(self.arrows) > MOST_ARROWS:
            cause = f"a drawing can hold at most {MOST_STATES} states and {MOST_ARROWS} arrows"
            raise SpecError(Fault(cause, None, "`mrdsl check` lists every edge."))
        self._assign_tracks()
        self._place()

    def _label(self, weight: Expr | None) -> str:
        text = weight_text(weight)
        return text if len(text) <= _LONGEST_LABEL else self.letters.setdefault(text, f"[{len(self.letters) + 1}]")

    def _gather(self) -> None:
        graph, position = self.graph, {box.name: i for i, box in enumerate(self.boxes)}
        entries = defaultdict(list)
        for arrival in graph.entry.arrivals:
            weight = self._label(arrival.weight)
            coded = f"{arrival.code}" + ("" if weight == "1" else f": {weight}")
            entries[arrival.state].append(weight if arrival.code is None else coded)
        for state, labels in entries.items():
            prefix = "" if graph.entry.arrivals[0].code is None else "first "
            self.boxes[position[state]].below.append((prefix + ", ".join(labels), _ENTRY))
        for number, step in enumerate(graph.steps, 1):
            colour = _STEP_COLOURS[(number - 1) % len(_STEP_COLOURS)]
            mark = f"{_CIRCLED[number - 1 : number] or f'step {number}:'} " if len(graph.steps) > 1 else ""
            self.key.append((mark + (step.name or "transitions"), colour))
            for edge in step.edges:
                source, target, label = position[edge.source], position[edge.target], mark + self._label(edge.weight)
                if source == target:
                    self.boxes[source].below.append((label, colour))
                else:
                    self.arrows.append(_Arrow(source, target, label, colour))
        moves = defaultdict(list)
        for sighting in graph.sightings:
            source, target = position[sighting.source], position[sighting.target]
            self.boxes[source].sightings.append(f"{sighting.code}: {self._label(sighting.weight)}")
            if source != target:
                moves[source, target].append(sighting.code)
        self.arrows += [_Arrow(*pair, f"after {', '.join(codes)}", _SEEN) for pair, codes in moves.items()]
        for text, letter in self.letters.items():
            lines = textwrap.wrap(f"{letter} = {text}", 110, subsequent_indent="        ", max_lines=8)
            self.key += [(line, _STEP_COLOURS[0]) for line in lines]

    def _assign_tracks(self) -> None:
        taken: set[tuple[int, int]] = set()
        for arrow in sorted(self.arrows, key=lambda arrow: len(arrow.gaps)):
            arrow.track = 0 if arrow.target == arrow.source + 1 else 1
            while any((arrow.track, gap) in taken for gap in arrow.gaps):
                arrow.track += 1
            taken.update((arrow.track, gap) for gap in arrow.gaps)

    def _place(self) -> None:
        x = 0.0
        for i, box in enumerate(self.boxes):
            own = [arrow for arrow in self.arrows if arrow.track and i in (arrow.source, arrow.target)]
            # The lowest track meets the box nearest to the side from which it comes, so these do not cross.
            own.sort(key=lambda arrow: (0, arrow.track) if arrow.gaps.stop == i else (1, -arrow.track))
            texts = [_width(box.name, _SIZE + 2, "bold"), *map(_width, box.sightings), _PORT * len(own)]
            box.left, box.right = x, x + max(max(texts) + 2 * _PAD, sum(_slot(label) for label, _ in box.below))
            for port, arrow in enumerate(own, 1):
                arrow.ends[i] = x + (box.right - x) * port / (len(own) + 1)
            x = box.right + max([0, *(_width(a.label) for a in self.arrows if a.label_gap == i)]) + 2.5 * _PAD


def draw(graph: Graph) -> Figure:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        diagram = _Diagram(graph)
        width = max(diagram.boxes[-1].right, _width(graph.name, 13, "bold"), *(_width(t) for t, _ in diagram.key))
    height = 2 * _PAD + _LINE * (1 + max(len(box.sightings) for box in diagram.boxes))
    top = _TRACK * max((arrow.track for arrow in diagram.arrows), default=0) + 2 * _TRACK
    key_top = -height - _BELOW - 3 * _LINE
    bottom = key_top - _LINE * len(diagram.key)
    figure = Figure(figsize=((width + 4 * _PAD) / 72, (top - bottom + 2 * _PAD) / 72), facecolor="white")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-2 * _PAD, width + 2 * _PAD), ylim=(bottom - _PAD, top + _PAD))
    axes.set_axis_off()
    _text(axes, 0, top - _PAD, graph.name, _STEP_COLOURS[0], ha="left", size=13, weight="bold")
    for box in diagram.boxes:
        _draw_box(axes, box, height)
    for arrow in diagram.arrows:
        before, after = diagram.boxes[arrow.label_gap], diagram.boxes[arrow.label_gap + 1]
        y = arrow.track * _TRACK if arrow.track else -height / 2
        points = [(before.right, y), (after.left, y)]
        if arrow.track:
            start, end = arrow.ends[arrow.source], arrow.ends[arrow.target]
            points = [(start, 0), (start, y), (end, y), (end, 0)]
        _draw_arrow(axes, Path(points), arrow.colour)
        _text(axes, (before.right + after.left) / 2, y + 7, arrow.label, arrow.colour)
    for row, (text, colour) in enumerate(diagram.key):
        _text(axes, 0, key_top - row * _LINE, text, colour, ha="left")
    return figure


def _draw_box(axes: Any, box: _Box, height: float) -> None:
    middle, fill = (box.left + box.right) / 2, "#eaf3fb" if box.sightings else "#f0f0f0"
    shape = (box.left, -height), box.right - box.left, height
    axes.add_patch(FancyBboxPatch(*shape, "round,pad=0,rounding_size=6", fc=fill, ec="#555555", clip_on=False))
    y = -(height - _LINE * len(box.sightings)) / 2
    _text(axes, middle, y, box.name, _STEP_COLOURS[0], size=_SIZE + 2, weight="bold")
    for row, line in enumerate(box.sightings, 1):
        _text(axes, middle, y - row * _LINE - 1, line, _SEEN)
    left, low = middle - sum(_slot(label) for label, _ in box.below) / 2, -height - _BELOW
    for label, colour in box.below:
        x = left + _slot(label) / 2
        loop = [(x - 7, -height), (x - 20, low - 7), (x + 20, low - 7), (x + 7, -height)]
        path = Path([(x, low), (x, -height)]) if colour == _ENTRY else Path(loop, [Path.MOVETO, *[Path.CURVE4] * 3])
        _draw_arrow(axes, path, colour)
        _text(axes, x, low - 8, label, colour)
        left += _slot(label)


def _draw_arrow(axes: Any, path: Path, colour: str) -> None:
    style = {"color": colour, "linewidth": 1, "linestyle": "--" if colour == _SEEN else "-", "clip_on": False}
    # An open head, because a filled one would fill the bends of the line as well.
    axes.add_patch(FancyArrowPatch(path=path, arrowstyle="->", mutation_scale=11, fill=False, **style))


def _text(axes: Any, x: float, y: float, text: str, colour: str, **style: Any) -> None:
    style = {"ha": "center", "va": "center", "size": _SIZE, "family": _FONT} | style
    axes.text(x, y, text, color=colour, parse_math=False, usetex=False, **style)


def image(graph: Graph, kind: str) -> bytes:
    """The drawing as "svg" or "png": the same bytes each time."""
    buffer, figure = io.BytesIO(), draw(graph)
    metadata = {"Date": None, "Creator": None, "Format": None, "Type": None} if kind == "svg" else {"Software": None}
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "mrdsl"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=kind, dpi=min(160, 6000 / max(figure.get_size_inches())), metadata=metadata)
    return buffer.getvalue()


def svg(graph: Graph) -> str:
    """One <svg> element, for a file or a page, with its text kept as text."""
    text = image(graph, "svg").decode()
    return text[text.index("<svg") :]
