"""mrdsl crosscheck."""

import argparse

from mrdsl.cli.data_options import data_from
from mrdsl.cli.fitting import add_data, add_fit_options, fit_options
from mrdsl.cli.options import add_common, add_spec, show, source_from, warn
from mrdsl.model import Model


def configure(parser: argparse.ArgumentParser) -> None:
    add_spec(parser)
    add_data(parser)
    parser.add_argument("--quick", action="store_true", help="make the exact checks alone, with no fits")
    add_common(parser)
    add_fit_options(parser)


def run(args: argparse.Namespace) -> int:
    options = {name: value for name, value in fit_options(args).items() if name not in ("workers", "scheduler")}
    result = Model(source_from(args)).crosscheck(data_from(args), quick=args.quick, **options)
    show(args, result.to_dict(), result.text())
    warn(result.warnings)
    return 0 if result.agrees else 1
