"""mrdsl specs: list the library, or print one spec."""

import argparse

from mrdsl.cli.options import add_common, print_as_utf8, show
from mrdsl.language.syntax.library import SUFFIX, library_file, library_names


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="the spec to print, to copy and change")
    add_common(parser)


def run(args: argparse.Namespace) -> int:
    if args.name is not None:
        name = args.name.removesuffix(SUFFIX)
        text = library_file(name).text
        print_as_utf8()
        show(args, {"format": 1, "name": name, "text": text}, text.rstrip("\n"))
        return 0
    purposes = {name: _first_comment(library_file(name).text) for name in library_names()}
    width = max(map(len, purposes), default=0)
    lines = [f"{name:{width}}  {purpose}".rstrip() for name, purpose in purposes.items()]
    show(args, {"format": 1, "specs": [{"name": n, "purpose": text} for n, text in purposes.items()]}, "\n".join(lines))
    return 0


def _first_comment(text: str) -> str:
    return next((line.lstrip("# ") for line in text.splitlines() if line.startswith("#")), "")
