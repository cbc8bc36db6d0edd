"""mrdsl report."""

import argparse
from pathlib import Path

from mrdsl.model import load_fit


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a fit saved by --out")
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="FILE.html", help="the page to write")


def run(args: argparse.Namespace) -> int:
    load_fit(args.folder).report(args.output)
    return 0
