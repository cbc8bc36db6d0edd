"""mrdsl pairs."""

import argparse

from mrdsl.cli.options import add_common, add_executor_options, show, warn, whole
from mrdsl.workflows.pairs.analysis import DRAWS, MOST_DRAWS, pairs

_READING = {
    "id": ("COL", "the animal (default: animal or id)"),
    "sex": ("COL", "its sex, F or M (default: sex)"),
    "time": ("COL", "the occasion or year (default: occasion, time or year)"),
    "partner": ("COL", "the mate that it was seen with (default: partner or mate)"),
    "sheet": ("NAME", "the sheet of a workbook, by name or number"),
    "encoding": ("NAME", "such as cp1250, for text that is not UTF-8, UTF-16 or Windows-1252"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="a log with a row for each capture")
    group = parser.add_argument_group("reading the data")
    for name, (metavar, words) in _READING.items():
        group.add_argument(f"--{name}", metavar=metavar, help=words)
    parser.add_argument(
        "--draws",
        type=whole(0, MOST_DRAWS),
        default=DRAWS,
        metavar="N",
        help=f"of each bootstrap; 0 skips it (default: {DRAWS}; at most {MOST_DRAWS:,})",
    )
    add_common(parser)
    add_executor_options(parser)


def run(args: argparse.Namespace) -> int:
    options = {name: getattr(args, name) for name in (*_READING, "draws", "seed", "workers", "scheduler")}
    found = pairs(args.data, progress=True, **options)
    show(args, found.to_dict(), found.text())
    warn(found.warnings)
    return 0 if found.converged else 1
