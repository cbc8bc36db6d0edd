"""Tables as CSV, Markdown or LaTeX, and figures as files. The end of a file's name says which."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mrdsl.errors import listing
from mrdsl.output.saving.sheets import csv_text
from mrdsl.output.show.tables import Display
from mrdsl.writing import refusal, write_file, write_files

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

TABLES, IMAGES = ("csv", "md", "tex"), ("png", "svg", "pdf")
# How ours begin. Any other file of such a name may be the user's data or manuscript.
_STARTS = {"csv": ("label,name,", "model,"), "md": ("<!-- Written by mrdsl. -->",), "tex": ("% Written by mrdsl.",)}
_IN_LATEX = {"\\": r"\textbackslash{}", "~": r"$\sim$", "^": r"\textasciicircum{}", "[": "{[}", "]": "{]}"}
_IN_LATEX |= {own: f"${own}$" for own in "<>|*"} | {own: f"\\{own}" for own in "&%$#_{}"}


def kind_of(path: Path, kinds: Sequence[str]) -> str:
    if (kind := path.suffix.lower().removeprefix(".")) not in kinds:
        raise refusal(
            path, "this kind of file cannot be written", f"End the name in {listing(f'.{k}' for k in kinds)}."
        )
    return kind


def write_tables(path: Path, frames: "Mapping[str, pd.DataFrame]", tables: Sequence[Display]) -> None:
    """CSV has every row and digit, in a file for each frame, named with its key. The others are as printed."""
    if (kind := kind_of(path, TABLES)) == "csv":
        texts = {
            path.with_stem(path.stem + key): csv_text(
                own.rename_axis(own.index.name or "label").reset_index(allow_duplicates=True)
            )
            for key, own in frames.items()
        }
    else:
        texts = {path: "\n\n".join([*_STARTS[kind], *map(_markdown if kind == "md" else _latex, tables)]) + "\n"}
    for file in (file for file in texts if file.is_file() and file.stat().st_size):
        with file.open(encoding="utf-8-sig", errors="replace") as old:
            if not old.read(40).startswith(_STARTS[kind]):
                cause = "this file is not a web page or a table from mrdsl, and would be overwritten"
                raise refusal(file, cause, "Name another file.")
    write_files({file: own.encode(errors="replace") for file, own in texts.items()})


def _grid(table: Display) -> tuple[list[list[str]], list[bool]]:
    """Without empty columns; and whether each column holds numbers."""
    rows = [[" ".join(cell.split()) for cell in row] for row in ([table.title, *table.header[1:]], *table.rows)]
    columns = [column for column in zip(*rows, strict=True) if any(column)]
    numeric = [all(re.fullmatch(r"-?([\d.]+(e[-+]\d+)?|inf)?", cell) for cell in column[1:]) for column in columns]
    return [list(row) for row in zip(*columns, strict=True)], numeric


def _markdown(table: Display) -> str:
    rows, numeric = _grid(table)
    lines = [[re.sub(r"([\\`*_\[\]<>|~&$!])", r"\\\1", cell) for cell in row] for row in rows]
    lines.insert(1, ["---:" if own else "---" for own in numeric])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _latex(table: Display) -> str:
    rows, numeric = _grid(table)
    lines = [
        " & ".join(re.sub(r"^-(?=\d)", "$-$", "".join(_IN_LATEX.get(c, c) for c in cell)) for cell in row) + r" \\"
        for row in rows
    ]
    start = rf"\begin{{tabular}}{{{''.join('r' if own else 'l' for own in numeric)}}}"
    return "\n".join([start, r"\hline", lines[0], r"\hline", *lines[1:], r"\hline", r"\end{tabular}"])


def write_figure(path: Path, figure: "Figure") -> None:
    from mrdsl.output.images import image_of

    write_file(path, image_of(figure, kind_of(path, IMAGES)))
