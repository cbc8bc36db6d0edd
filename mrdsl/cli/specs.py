"""mrdsl specs: list the library, or print one spec."""

import argparse

from mrdsl.cli.options import add_common, print_json
from mrdsl.syntax.library import SUFFIX, library_file, library_names


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="the spec to print, to copy and change")
    add_common(parser)


def run(args: argparse.Namespace) -> int:
    if args.name is not None:
        name = args.name.removesuffix(SUFFIX)
        text = library_file(name).text
        if args.json:
            print_json({"format": 1, "name": name, "text": text})
        else:
            print(text.rstrip("\n"))
        return 0
    purposes = {name: _first_comment(library_file(name).text) for name in library_names()}
    if args.json:
        print_json({"format": 1, "specs": [{"name": name, "purpose": text} for name, text in purposes.items()]})
        return 0
    width = max(map(len, purposes), default=0)
    for name, purpose in purposes.items():
        print(f"{name:{width}}  {purpose}".rstrip())
    return 0


def _first_comment(text: str) -> str:
    return next((line.lstrip("# ") for line in text.splitlines() if line.startswith("#")), "")
