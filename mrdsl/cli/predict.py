"""mrdsl predict."""

import argparse
from pathlib import Path

from mrdsl.cli.options import print_json, warn
from mrdsl.errors import Fault, MrdslError, Span
from mrdsl.workflows.compare.saved import load_either


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a fit saved by --out; or a comparison, for the model average")
    parser.add_argument("names", metavar="NAME", nargs="*", help="what to give (default: all that depends on --at)")
    words = "weight=15,25; a range, as weight=10..30 or weight=10..30:5; or weight alone, for that of the data"
    parser.add_argument("--at", action="append", required=True, metavar="VALUES", help=words)
    words = "also write the table (.csv, .md or .tex) or a plot (.png, .svg or .pdf)"
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help=words)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def run(args: argparse.Namespace) -> int:
    at: dict[str, str | None] = {}
    for text in args.at:
        name, equals, values = (part.strip() for part in text.partition("="))
        if name in at or "=" in values:
            cause = f"{name} is given twice" if name in at else f"'{text}' names more than one column"
            raise MrdslError(Fault(cause, Span("--at"), "Give one --at for each, as in --at weight=15,25 --at sex=F."))
        at[name] = values if equals else None
    source = load_either(Path(args.folder))
    prediction = source.predict(at, *args.names)
    if args.output:
        prediction.write(args.output)
    if args.json:
        print_json(prediction.to_dict())
    else:
        print(prediction.text(), flush=True)
    warn(prediction.warnings)
    return 0 if prediction.fit.converged else 1
