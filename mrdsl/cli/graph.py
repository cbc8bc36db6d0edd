"""mrdsl graph: draw the life cycle."""

import argparse
from pathlib import Path

from mrdsl.cli.options import add_common, add_spec, show, source_from
from mrdsl.errors import Fault, MrdslError, Span
from mrdsl.language.analyse import analyse
from mrdsl.writing import write_file


def configure(parser: argparse.ArgumentParser) -> None:
    add_spec(parser)
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="FILE", help="a .svg or .png file")
    add_common(parser)


def run(args: argparse.Namespace) -> int:
    kind = args.output.suffix.lower().removeprefix(".")
    if kind not in ("svg", "png"):
        raise MrdslError(Fault("a drawing is SVG or PNG", Span(str(args.output)), "End the name in .svg or .png."))
    graph = analyse(source_from(args))

    from mrdsl.output.show.drawing import image

    write_file(args.output, image(graph, kind))
    show(args, {"format": 1, "model": graph.name, "file": str(args.output)}, f"Wrote {args.output}")
    return 0
