"""mrdsl check: a spec's errors, or else what it means."""

import argparse

from mrdsl.cli.options import add_common, add_spec, show, source_from, warn, whole
from mrdsl.cli.simulate import add_plan, plan_from
from mrdsl.language.analyse import analyse
from mrdsl.output.show.describe import describe, summary


def configure(parser: argparse.ArgumentParser) -> None:
    add_spec(parser)
    parser.add_argument("--occasions", type=whole(1), metavar="T", help="also say what such a study could estimate")
    add_plan(parser)
    add_common(parser)


def run(args: argparse.Namespace) -> int:
    source = source_from(args)
    graph, found = analyse(source), None
    if args.occasions or args.sessions:
        from mrdsl.model import Model

        found = Model(source).estimable(**plan_from(args))
    warnings = list(graph.notes)
    if not found and any(plan_from(args).values()):
        warnings.append("The options that describe a study have no effect without --occasions.")
    show(
        args,
        summary(graph) | {"warnings": warnings} | ({"study": found._asdict()} if found else {}),
        describe(graph) + (f"\n\n{found!r}" if found else ""),
    )
    warn(warnings)
    return 0
