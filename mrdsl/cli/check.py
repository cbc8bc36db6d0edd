"""mrdsl check: a spec's errors, or else what it means."""

import argparse

from mrdsl.analyse import analyse
from mrdsl.cli.options import add_common, add_spec, print_json, source_from
from mrdsl.show.describe import describe, summary


def configure(parser: argparse.ArgumentParser) -> None:
    add_spec(parser)
    add_common(parser)


def run(args: argparse.Namespace) -> int:
    graph = analyse(source_from(args))
    if args.json:
        print_json(summary(graph))
    else:
        print(describe(graph))
    return 0
