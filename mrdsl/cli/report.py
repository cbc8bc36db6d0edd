"""mrdsl report."""

import argparse
from pathlib import Path

from mrdsl.workflows.compare.saved import load_either


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a fit or a comparison saved by --out")
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        type=Path,
        metavar="FILE",
        help="a page (.html), or the tables (.csv, .md or .tex)",
    )


def run(args: argparse.Namespace) -> int:
    load_either(Path(args.folder)).report(args.output)
    return 0
