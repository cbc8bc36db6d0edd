"""Options and output that several commands share."""

import argparse
import json
import sys
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mrdsl.threads import MOST_WORKERS
from mrdsl.writing import MANIFEST, check_file, spare, write_files

if TYPE_CHECKING:
    from mrdsl.language.syntax.source import Source


def add_spec(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("spec", metavar="SPEC", help="a .mr file, or the name of a spec in the library")
    add_changes(parser)


def add_changes(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set", action="append", default=[], metavar="TEXT", help='as "phi ~ time", "p = 1" or "pool = n + 500"'
    )
    parser.add_argument("--prior", action="append", default=[], metavar="TEXT", help='a prior: "phi ~ Beta(2, 2)"')


def add_common(parser: argparse.ArgumentParser, out: bool = True) -> None:
    """A command that saves more than its result adds an --out of its own."""
    if out:
        words = "also save the result there, as JSON and text"
        parser.add_argument("--out", dest="kept_in", type=_folder, metavar="DIR", help=words)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("--seed", type=whole(0), metavar="N", help="the seed of anything random")


def _folder(text: str) -> Path:
    if Path(text).exists() and not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"'{text}' is a file; name a folder")
    return Path(text)


def whole(least: int, most: int | None = None) -> Callable[[str], int]:
    """An argument type for whole numbers in a range."""

    def convert(text: str) -> int:
        if not text.strip().isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"'{text}' is not a whole number of at least {least}")
        if most is not None and int(text) > most:
            raise argparse.ArgumentTypeError(f"{text} is too many: give at most {most:,}")
        return int(text)

    return convert


def source_from(args: argparse.Namespace) -> "Source":
    from mrdsl.language.syntax.library import load_source

    source = load_source(args.spec)
    spare(*(file.name for file in source.files))
    return replace(source, changes=tuple(args.set), priors=tuple(args.prior))


def check_files(args: argparse.Namespace) -> None:
    """Before any work: mark the files that a command reads, and refuse an output that cannot be written."""
    named = [getattr(args, name, None) for name in ("spec", "data", "occasion_file", "file")]
    spare(*filter(None, named), *getattr(args, "specs", ()))
    if "folder" in args:
        spare(Path(args.folder, MANIFEST))
    if getattr(args, "output", None):
        check_file(Path(args.output))
    if getattr(args, "kept_in", None) and args.kept_in.is_dir():
        for path in _kept_files(args):
            check_file(path)


def _kept_files(args: argparse.Namespace) -> tuple[Path, Path]:
    return args.kept_in / f"{args.command}.json", args.kept_in / f"{args.command}.txt"


def print_json(result: Any) -> None:
    print(json.dumps(result, indent=2, allow_nan=False))


def print_as_utf8() -> None:
    """For text that `>` will make a file of. Windows would otherwise write its own code page, which Python refuses."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")


def show(args: argparse.Namespace, result: Any, text: str) -> None:
    """Print a result, and with --out keep it under the name of its command."""
    if args.json:
        print_json(result)
    elif text:
        print(text, flush=True)
    if args.kept_in:
        args.kept_in.mkdir(parents=True, exist_ok=True)
        texts = (json.dumps(result, indent=2, allow_nan=False), text)
        contents = (f"{own}\n".encode(errors="backslashreplace") for own in texts)
        write_files(dict(zip(_kept_files(args), contents, strict=True)))


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def add_executor_options(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    words = "the most processes or threads to work at once (default: one for each core)"
    where.add_argument("--workers", type=whole(1, MOST_WORKERS), metavar="N", help=words)
    where.add_argument("--scheduler", metavar="ADDRESS", help="use a Dask cluster, as tcp://HOST:8786")
