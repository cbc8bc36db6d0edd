"""What all the plots share: a grid of panels, colours, and labels."""

import io
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from matplotlib import figure

from mrdsl.bind.derive.rows import Level
from mrdsl.output.labels import axis_words

# Okabe & Ito's, which the colour-blind can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
GREY = "#8a8a8a"
MOST_PANELS = 24
_WIDTH = 9.0  # inches


class Figure(figure.Figure):
    """It needs no pyplot, so it opens no window and leaves no global state; and still a notebook shows it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def panels(count: int, columns: int = 2, height: float = 2.9, note: str = "") -> tuple[Figure, list[Any]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    size = (_WIDTH, rows * height + 0.3) if count > 1 else (6.0, max(height, 3.6))
    canvas = Figure(figsize=size, layout="constrained")
    canvas.get_layout_engine().set(w_pad=0.1, h_pad=0.08)
    axes = [canvas.add_subplot(rows, columns, i + 1) for i in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
    if note:
        canvas.supxlabel(literal(note, int(size[0] * 15)), fontsize=8.5, color="#444444")
    return canvas, axes


def literal(words: object, width: int = 48) -> str:
    """Matplotlib would read what lies between dollar signs as mathematics."""
    printable = "".join(c if c.isprintable() else " " for c in str(words))
    return textwrap.fill(printable, width, max_lines=3).replace("$", r"\$")


def title(panel: Any, words: str, width: int = 48) -> None:
    panel.set_title(literal(words, width), loc="left", fontsize=10)


def index_words(index: Mapping[str, Level] | Iterable[tuple[str, Level]]) -> str:
    return ", ".join(f"{axis_words(axis)}={level}" for axis, level in dict(index).items())


def legend(panel: Any, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """Beneath the panel, where it hides nothing."""
    if any(labels):
        columns = max(1, min(len(labels), 52 // (max(map(len, labels)) + 6)))
        below = panel.transAxes + _inches_down(panel, 0.42)
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below, "ncols": columns}
        panel.legend(handles, [literal(label) for label in labels], fontsize=8.5, frameon=False, **place)


def _inches_down(panel: Any, inches: float) -> Any:
    from matplotlib.transforms import ScaledTranslation

    return ScaledTranslation(0, -inches, panel.figure.dpi_scale_trans)


def left_out(shown: int, total: int, which: str) -> str:
    return f"{which} {shown} of {total} panels; fit.plot draws others by name." if shown < total else ""
