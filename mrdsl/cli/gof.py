"""mrdsl gof."""

import argparse

from mrdsl.analyses.gof.goodness import REPLICATES
from mrdsl.cli.data_options import data_from
from mrdsl.cli.fitting import add_data, counted
from mrdsl.cli.options import add_common, add_executor_options, add_spec, show, source_from, warn, whole
from mrdsl.inference.options import RANGES
from mrdsl.model import Model


def configure(parser: argparse.ArgumentParser) -> None:
    add_spec(parser)
    add_data(parser)
    add_common(parser)
    parser.add_argument(
        "--by",
        metavar="COLUMNS",
        help='keep these groups apart, beside those that the model reads (default: the groups of a .inp; "" for none)',
    )
    parser.add_argument(
        "--replicates",
        type=whole(0, RANGES["replicates"][1]),
        default=REPLICATES,
        metavar="N",
        help=f"of the bootstrap: 20 to {RANGES['replicates'][1]:,}, or 0 to skip it (default: {REPLICATES})",
    )
    parser.add_argument("--starts", type=counted("starts"), metavar="N", help="starting points of each fit")
    add_executor_options(parser)


def run(args: argparse.Namespace) -> int:
    model = Model(source_from(args))
    fit = model.fit(
        data_from(args), drop_impossible=args.drop_impossible, seed=args.seed, starts=args.starts, ci="wald"
    )
    found = fit.gof(
        by=None if args.by is None else [name.strip() for name in args.by.split(",") if name.strip()],
        replicates=args.replicates,
        seed=args.seed,
        workers=args.workers,
        scheduler=args.scheduler,
        progress=True,
    )
    show(args, found.to_dict(), found.text())
    warn(found.warnings)
    return 0 if fit.converged else 1
