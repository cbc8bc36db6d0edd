"""mrdsl compile."""

import argparse
from pathlib import Path

from mrdsl.cli.options import add_common, add_spec, print_as_utf8, show, source_from, warn
from mrdsl.inference.backend import MAXIMISER, write_code
from mrdsl.language.analyse import analyse
from mrdsl.writing import write_file


def configure(parser: argparse.ArgumentParser) -> None:
    add_spec(parser)
    parser.add_argument("--backend", default=MAXIMISER, help="jax (the default) or pymc")
    parser.add_argument("-o", "--output", metavar="FILE", help="where to write the module (default: print it)")
    add_common(parser)


def run(args: argparse.Namespace) -> int:
    source = source_from(args)
    graph = analyse(source)
    code = write_code(args.backend, graph, source)
    if args.output:
        write_file(Path(args.output), code.encode())
    else:
        print_as_utf8()
    show(
        args,
        {"format": 1, "model": graph.name, "backend": args.backend, "code": code},
        "" if args.output else code[:-1],
    )
    warn(graph.notes)
    return 0
