"""mrdsl compare."""

import argparse

from mrdsl.cli.data_options import data_from
from mrdsl.cli.fitting import add_backend, add_data, add_fit_options, fit_options
from mrdsl.cli.options import add_changes, add_common, show, source_from, warn
from mrdsl.model import Model
from mrdsl.output.saving.folder import check_free
from mrdsl.workflows.compare.comparison import compare
from mrdsl.workflows.compare.saved import model_folder, save_fits


def configure(parser: argparse.ArgumentParser) -> None:
    add_data(parser)
    parser.add_argument("specs", metavar="SPEC", nargs="+", help=".mr files, or names in the library")
    parser.add_argument(
        "--vary", action="append", default=[], metavar="TEXT", help='"phi ~ 1 ; time ; sex": fit every combination'
    )
    add_changes(parser)
    add_backend(parser)
    add_common(parser)
    add_fit_options(parser)


def run(args: argparse.Namespace) -> int:
    models = [Model(source_from(argparse.Namespace(**vars(args), spec=spec))) for spec in args.specs]
    if args.kept_in:
        check_free(model_folder(args.kept_in, 1))
    result = compare(data_from(args), models, vary=args.vary, backend=args.backend, **fit_options(args))
    show(args, result.to_dict(), result.text())
    warn(result.warnings)
    if args.kept_in:
        save_fits(result, args.kept_in)
    return 0 if result.converged else 1
