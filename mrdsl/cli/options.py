"""Options and output that several commands share."""

import argparse
import json
import sys
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from mrdsl.language.syntax.source import Source


def add_spec(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("spec", metavar="SPEC", help="a .mr file, or the name of a spec in the library")
    add_changes(parser)


def add_changes(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set", action="append", default=[], metavar="TEXT", help="a formula ('phi ~ time') or a constraint ('p = 1')"
    )
    parser.add_argument("--prior", action="append", default=[], metavar="TEXT", help="a prior: 'phi ~ Beta(2, 2)'")


def add_common(parser: argparse.ArgumentParser, out: bool = True) -> None:
    """A command that saves more than its result adds an --out of its own."""
    if out:
        parser.add_argument("--out", type=_folder, metavar="DIR", help="also save the result there, as JSON and text")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("--seed", type=whole(0), metavar="N", help="the seed of anything random")


def _folder(text: str) -> Path:
    if Path(text).exists() and not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"'{text}' is a file; name a folder")
    return Path(text)


def whole(least: int) -> Callable[[str], int]:
    """An argument type for whole numbers from `least` up."""

    def convert(text: str) -> int:
        if not text.strip().isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"'{text}' is not a whole number of at least {least}")
        return int(text)

    return convert


def source_from(args: argparse.Namespace) -> Source:
    from mrdsl.language.syntax.library import load_source

    return replace(load_source(args.spec), changes=tuple(args.set), priors=tuple(args.prior))


def print_json(result: Any) -> None:
    print(json.dumps(result, indent=2, allow_nan=False))


def show(args: argparse.Namespace, result: Any, text: str) -> None:
    """Print a result, and with --out keep it under the name of its command."""
    if args.json:
        print_json(result)
    elif text:
        print(text, flush=True)
    if args.out:
        from mrdsl.output.saving.folder import write_file

        args.out.mkdir(parents=True, exist_ok=True)
        for suffix, content in (("json", json.dumps(result, indent=2, allow_nan=False)), ("txt", text)):
            write_file(args.out / f"{args.command}.{suffix}", f"{content}\n".encode(errors="backslashreplace"))


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def add_executor_options(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=whole(1), metavar="N", help="processes to use (default: one for each core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="use a Dask cluster, as tcp://HOST:8786")
