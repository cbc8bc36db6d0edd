"""The life cycle as boxes and arrows.

In a panel the states stand in a column. An arrow to a neighbour runs straight. Any other leaves by a side, under its
label, and runs along a track beyond all the labels, so that nothing crosses one. Lengths are in points; y runs down.
"""

import textwrap
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch, Rectangle
from matplotlib.path import Path
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Affine2D

from mrdsl.errors import Fault, SpecError
from mrdsl.language.ir.graph import Graph
from mrdsl.output.images import image_of
from mrdsl.output.show.panels import Arrow, LifeCycle, Numbers, StepPanel

MOST_STATES, MOST_ARROWS = 40, 400
_FONT = ["DejaVu Sans", "sans-serif"]
_SIZE, _LINE, _PORT, _BARE_PORT, _TRACK, _PAD, _GAP, _LOOP = 9, 13, 17, 8, 9, 8, 26, 16
_PAGE, _APART = 700, 32  # panels stand side by side up to this width, and so far apart
_INK, _GREY, _ENTRY, _SEEN, _FILL = "#222222", "#666666", "#007a52", "#0a5fa8", "#eaf3fb"
LEFT, RIGHT = -1, 1
Point = tuple[float, float]


@cache
def _width(text: str, size: float = _SIZE, weight: str = "normal") -> float:
    font = FontProperties(family=_FONT, size=size, weight=weight)
    return float(text_to_path.get_text_width_height_descent(text, font, ismath=False)[0]) if text else 0.0


class _Pen:
    """Draws with its own origin."""

    def __init__(self, axes: Any, x: float = 0, y: float = 0) -> None:
        self.axes, self.place = axes, {"transform": Affine2D().translate(x, y) + axes.transData, "clip_on": False}

    def text(self, x: float, y: float, words: str, colour: str = _INK, **style: Any) -> None:
        style = {"ha": "left", "va": "center", "size": _SIZE, "family": _FONT} | style | self.place
        self.axes.text(x, y, words, color=colour, parse_math=False, usetex=False, **style)

    def arrow(self, points: Sequence[Point], colour: str = _INK, curved: bool = False) -> None:
        path = Path(points, [Path.MOVETO, *[Path.CURVE4] * 3] if curved else None)
        # An open head, because a filled one would fill the bends of the line as well.
        style = {"arrowstyle": "->", "mutation_scale": 11, "fill": False, "linewidth": 1, "color": colour}
        self.axes.add_patch(FancyArrowPatch(path=path, **style, **self.place))


class _Column:
    """A panel of boxes. x is 0 in their middle."""

    def __init__(self, panel: StepPanel, seen: set[str]) -> None:
        self.panel, self.seen, self.place = panel, seen, {state: i for i, state in enumerate(panel.states)}
        self.half = max(24, *(_width(state, _SIZE + 1, "bold") / 2 + _PAD for state in panel.states))
        self.sides = {arrow: self._side(arrow) for arrow in panel.arrows}
        self.lanes = {side: self._lane(side) for side in (LEFT, RIGHT)}
        self.tracks = self._tracks()
        self.tops: dict[str, tuple[float, float]] = {}  # each box's top and bottom
        self.ports: dict[tuple[Arrow, str], float] = {}  # where an arrow meets a box
        self.height = self._stack()
        reach = {side: self.half + self.lanes[side] for side in (LEFT, RIGHT)}
        for arrow, track in self.tracks.items():
            reach[self.sides[arrow]] = max(reach[self.sides[arrow]], abs(track))
        self.left, self.width = reach[LEFT], reach[LEFT] + reach[RIGHT]

    def _span(self, arrow: Arrow) -> int:
        return 0 if arrow.is_stub or not arrow.source else self.place[arrow.target] - self.place[arrow.source]

    def _side(self, arrow: Arrow) -> int:
        return RIGHT if arrow.is_stub or self._span(arrow) > 0 else LEFT

    def _stub(self) -> float:
        return max((_width(own.words) for own in self.panel.arrows if own.is_stub), default=0) + 2.5 * _PAD

    def _lane(self, side: int) -> float:
        """The room that the labels need beside the boxes."""
        needs = [0.0]
        for arrow in (own for own in self.panel.arrows if self.sides[own] == side):
            if arrow.is_stub:
                needs.append(self._stub() + _width(arrow.target, weight="bold") + _PAD)
            elif abs(self._span(arrow)) == 1:
                needs.append(_width(arrow.words) + 3 * _PAD - self.half)
            else:
                needs.append(_width(arrow.words) + 2 * _PAD + _LOOP * (arrow.source == arrow.target))
        return max(needs)

    def _tracks(self) -> dict[Arrow, float]:
        taken: set[tuple[int, int, int]] = set()
        found = {}
        for arrow in sorted(
            (own for own in self.panel.arrows if abs(self._span(own)) > 1), key=lambda own: abs(self._span(own))
        ):
            side, (first, last) = self.sides[arrow], sorted((self.place[arrow.source], self.place[arrow.target]))
            track = 0
            while any((side, track, place) in taken for place in range(first, last + 1)):
                track += 1
            taken.update((side, track, place) for place in range(first, last + 1))
            found[arrow] = side * (self.half + self.lanes[side] + _TRACK * track)
        return found

    def _stack(self) -> float:
        y = 0.0
        for place, state in enumerate(self.panel.states):
            own = [
                a
                for a in self.panel.arrows
                if abs(self._span(a)) != 1 and state in (a.source, *[a.target] * (not a.is_stub))
            ]
            # What comes from above or goes there is uppermost, so that it crosses little.
            own.sort(key=lambda a: self._span(a) * (1 if a.source == state else -1) / (self._span(a) ** 2 or 1))
            rooms = {a: _PORT if a.source in ("", state) else _BARE_PORT for a in own}
            needs = {side: sum(rooms[a] for a in own if self.sides[a] == side) for side in (LEFT, RIGHT)}
            height = max(_PORT, *needs.values()) + _PAD
            for side, need in needs.items():
                port = y + (height - need) / 2 - 3
                for arrow in (a for a in own if self.sides[a] == side):
                    port = self.ports[arrow, state] = port + rooms[arrow]
            self.tops[state] = y, y + height
            joined = any(
                abs(self._span(a)) == 1 and min(self.place[a.source], self.place[a.target]) == place
                for a in self.panel.arrows
            )
            y += height + (_GAP if joined else _PAD)
        return y - _PAD

    def draw(self, pen: _Pen) -> None:
        for state, (top, bottom) in self.tops.items():
            style = {"fc": _FILL} if state in self.seen else {"fc": "white", "linestyle": "--"}
            shape = (-self.half, top), 2 * self.half, bottom - top, "round,pad=0,rounding_size=6"
            pen.axes.add_patch(FancyBboxPatch(*shape, ec="#555555", **style, **pen.place))
            pen.text(0, (top + bottom) / 2, state, ha="center", size=_SIZE + 1, weight="bold")
        for arrow in self.panel.arrows:
            (self._draw_straight if abs(self._span(arrow)) == 1 else self._draw_at_side)(pen, arrow)

    def _draw_straight(self, pen: _Pen, arrow: Arrow) -> None:
        side = self.sides[arrow]
        start, end = self.tops[arrow.source][side == RIGHT], self.tops[arrow.target][side == LEFT]
        pen.arrow([(side * _PAD, start), (side * _PAD, end)])
        pen.text(side * 1.8 * _PAD, (start + end) / 2, arrow.words, ha="left" if side == RIGHT else "right")

    def _draw_at_side(self, pen: _Pen, arrow: Arrow) -> None:
        side, y = self.sides[arrow], self.ports[arrow, arrow.source or arrow.target]
        edge, colour = side * self.half, _ENTRY if not arrow.source else _SEEN if self.panel.of_sightings else _INK
        x, above = edge + side * (0.6 if arrow.source else 1.2) * _PAD, y - 6.5
        if not arrow.source:
            pen.arrow([(edge - self.lanes[LEFT], y), (edge, y)], colour)
        elif arrow.is_stub:
            pen.arrow([(edge, y), (edge + self._stub(), y)], colour)
            style = {"colour": _SEEN, "weight": "bold"} if self.panel.of_sightings else {"colour": _GREY}
            pen.text(edge + self._stub() + 3, y, arrow.target, **style)
        elif arrow.source == arrow.target:
            pen.arrow(
                [(edge, y - 10), (edge - 1.3 * _LOOP, y - 16), (edge - 1.3 * _LOOP, y + 4), (edge, y - 1)], curved=True
            )
            x = edge - _LOOP - 4
        else:
            track, end = self.tracks[arrow], self.ports[arrow, arrow.target]
            pen.arrow([(edge, y), (track, y), (track, end), (edge, end)])
        pen.text(x, above, arrow.words, colour, ha="left" if side == RIGHT else "right")


class _Grid:
    """A panel as a matrix, with a row for each source."""

    def __init__(self, panel: StepPanel) -> None:
        self.cells = {(own.source, own.target): [own.label, *own.number.split()] for own in panel.arrows}
        self.rows = [state for state in panel.states if any(own.source == state for own in panel.arrows)]
        targets = dict.fromkeys([*panel.states, *(own.target for own in panel.arrows)])
        self.columns = [state for state in targets if any(own.target == state for own in panel.arrows)]
        self.first = max(_width(state, weight="bold") for state in (*self.rows, "from \\ to")) + _PAD
        words = [word for own in self.cells.values() for word in own]
        self.across = (
            max(*(_width(own, _SIZE - 1) for own in words), *(_width(own, weight="bold") for own in self.columns))
            + _PAD
        )
        self.down = (_LINE - 2) * max(map(len, self.cells.values())) + _PAD
        self.left, self.width = 0.0, self.first + self.across * len(self.columns)
        self.height = _PORT + self.down * len(self.rows)

    def draw(self, pen: _Pen) -> None:
        pen.text(0, _PORT / 2, "from \\ to", _GREY)
        for i, source in enumerate(self.rows):
            pen.text(0, _PORT + (i + 0.5) * self.down, source, weight="bold")
        for j, target in enumerate(self.columns):
            x = self.first + j * self.across
            pen.text(x + self.across / 2, _PORT / 2, target, ha="center", weight="bold")
            for i, source in enumerate(self.rows):
                y, lines = _PORT + i * self.down, self.cells.get((source, target), [])
                style = {"fc": _FILL if lines else "white", "ec": "#bbbbbb", "linewidth": 0.5}
                pen.axes.add_patch(Rectangle((x, y), self.across, self.down, **style, **pen.place))
                for k, line in enumerate(lines):
                    middle = y + self.down / 2 + (k - (len(lines) - 1) / 2) * (_LINE - 2)
                    pen.text(x + self.across / 2, middle, line, ha="center", size=_SIZE - 1)


def draw(graph: Graph, numbers: Sequence[Numbers] = ()) -> Figure:
    """`numbers` are the fitted chances of each step, and last of the observations."""
    arrows = sum(edge.source != edge.target for step in graph.steps for edge in step.edges)
    if len(graph.states) > MOST_STATES or arrows > MOST_ARROWS:
        cause = f"a drawing can hold at most {MOST_STATES} states and {MOST_ARROWS} arrows"
        raise SpecError(Fault(cause, None, "`mrdsl check` lists every edge."))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        return _figure(LifeCycle(graph, numbers))


def _figure(cycle: LifeCycle) -> Figure:
    shapes = [_Grid(own) if own.is_dense else _Column(own, cycle.seen) for own in cycle.panels]
    places, x, top, bottom, width = [], 0.0, 2.5 * _LINE, 0.0, max(340, _width(cycle.graph.name, 13, "bold"))
    for panel, shape in zip(cycle.panels, shapes, strict=True):
        own = max(shape.width, _width(panel.title, _SIZE + 1))
        if x and x + own > _PAGE:
            x, top = 0, bottom + _APART
        places.append((x, top, own))
        x, bottom, width = x + own + _APART, max(bottom, top + _PORT + shape.height), max(width, x + own)
    key = [
        line
        for own in cycle.key()
        for line in textwrap.wrap(own, int(width / 5.2), subsequent_indent="    ", max_lines=12)
    ]
    height = bottom + _LINE * (len(key) + 1.5)
    figure = Figure(figsize=((width + 4 * _PAD) / 72, (height + 2 * _PAD) / 72), facecolor="white")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-2 * _PAD, width + 2 * _PAD), ylim=(height + _PAD, -_PAD))
    axes.set_axis_off()
    pen = _Pen(axes)
    pen.text(0, _PAD, cycle.graph.name, size=13, weight="bold")
    for panel, shape, (x, top, own) in zip(cycle.panels, shapes, places, strict=True):
        pen.text(x, top, panel.title, _GREY, size=_SIZE + 1)
        axes.plot([x, x + own], [top + _PAD] * 2, color="#cccccc", linewidth=0.7)
        shape.draw(_Pen(axes, x + shape.left, top + _PORT))
    for row, line in enumerate(key):
        pen.text(0, bottom + (row + 1.7) * _LINE, line, _GREY)
    return figure


def image(graph: Graph, kind: str, numbers: Sequence[Numbers] = ()) -> bytes:
    """The drawing as "svg" or "png"."""
    figure = draw(graph, numbers)
    return image_of(figure, kind, min(160, 6000 / max(figure.get_size_inches())))
