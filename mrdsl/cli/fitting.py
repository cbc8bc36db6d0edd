"""The options of the commands that fit models."""

import argparse
from collections.abc import Callable
from typing import Any

from mrdsl.cli.data_options import add_data_options
from mrdsl.cli.options import add_executor_options, whole
from mrdsl.inference.backend import MAXIMISER
from mrdsl.inference.options import INTERVALS, RANGES, Options


def add_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="the capture histories")
    add_data_options(parser)
    parser.add_argument(
        "--drop-impossible", action="store_true", help="leave out, and list, histories that the model cannot produce"
    )


def add_backend(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--backend", default=MAXIMISER, help="jax (maximum likelihood, the default) or pymc (posterior)"
    )


def counted(name: str) -> Callable[[str], int]:
    return whole(*RANGES[name])


def _help(name: str, words: str, default: str = "") -> str:
    return f"{words} (default: {default or getattr(Options, name)}; at most {RANGES[name][1]:,})"


def add_fit_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("maximum likelihood")
    group.add_argument(
        "--starts",
        type=counted("starts"),
        metavar="N",
        help=_help("starts", "starting points", "1 to 10, by the model"),
    )
    group.add_argument("--ci", choices=INTERVALS, help="intervals (auto: Wald, but a profile on a boundary)")
    group.add_argument("--chat", type=float, metavar="C", help="inflate the errors for overdispersion")
    group.add_argument(
        "--replicates", type=counted("replicates"), metavar="N", help=_help("replicates", "of a bootstrap")
    )
    add_executor_options(parser)
    group = parser.add_argument_group("posterior")
    group.add_argument("--draws", type=counted("draws"), metavar="N", help=_help("draws", "kept from each chain"))
    group.add_argument("--tune", type=counted("tune"), metavar="N", help=_help("tune", "warm-up draws"))
    group.add_argument("--chains", type=counted("chains"), metavar="N", help=_help("chains", "how many"))


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    """Keywords for Model.fit."""
    names = ("seed", "starts", "ci", "chat", "replicates", "workers", "scheduler", "draws", "tune", "chains")
    given = {name: getattr(args, name, None) for name in names}
    options = {name: value for name, value in given.items() if value is not None}
    return options | {"drop_impossible": args.drop_impossible, "progress": True}
