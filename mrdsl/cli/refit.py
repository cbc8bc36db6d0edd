"""mrdsl refit."""

import argparse
import sys

from mrdsl.cli.fit import add_outputs, check_outputs, deliver
from mrdsl.cli.options import warn
from mrdsl.model import load_fit
from mrdsl.output.saving.again import difference


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a fit saved by --out")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    add_outputs(parser)


def run(args: argparse.Namespace) -> int:
    saved = load_fit(args.folder)
    check_outputs(args, saved.model, saved.backend)
    again = saved.refit(progress=True)
    status = deliver(again, args)
    if words := difference(saved, again):
        warn([words])
        return 1
    print("The estimates are the same as those saved.", file=sys.stderr)
    return status
