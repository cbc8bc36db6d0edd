"""mrdsl compile."""

import argparse
from pathlib import Path

from mrdsl.analyse import analyse
from mrdsl.backend import write_code
from mrdsl.cli.options import add_common, add_spec, print_json, source_from


def configure(parser: argparse.ArgumentParser) -> None:
    add_spec(parser)
    parser.add_argument("--backend", default="jax", help="jax (the default) or pymc")
    parser.add_argument("-o", "--output", metavar="FILE", help="where to write the module (default: print it)")
    add_common(parser)


def run(args: argparse.Namespace) -> int:
    source = source_from(args)
    graph = analyse(source)
    code = write_code(args.backend, graph, source)
    if args.output:
        Path(args.output).write_text(code, encoding="utf-8")
    if args.json:
        print_json({"format": 1, "model": graph.name, "backend": args.backend, "code": code})
    elif not args.output:
        print(code, end="")
    return 0
