"""mrdsl compile."""

import argparse
from pathlib import Path

from mrdsl.cli.data_options import add_data_options, data_from, given_data_options
from mrdsl.cli.options import add_common, add_spec, print_as_utf8, show, source_from, warn
from mrdsl.errors import Fault, MrdslError, listing
from mrdsl.inference.backend import MAXIMISER, write_code
from mrdsl.language.analyse import analyse
from mrdsl.writing import refusal, write_file, write_files


def configure(parser: argparse.ArgumentParser) -> None:
    add_spec(parser)
    parser.add_argument("data", nargs="?", metavar="DATA", help="with --standalone: the histories")
    parser.add_argument("--backend", default=MAXIMISER, help="jax (the default) or pymc")
    parser.add_argument("--standalone", action="store_true", help="write a plain program that needs nothing of mrdsl")
    parser.add_argument("-o", "--output", metavar="FILE", help="where to write the module (default: print it)")
    parser.add_argument("--drop-impossible", action="store_true", help="leave out histories that cannot arise")
    add_data_options(parser)
    add_common(parser)


def run(args: argparse.Namespace) -> int:
    if args.standalone:
        return _standalone(args)
    if given := ["DATA"] * bool(args.data) + ["--drop-impossible"] * args.drop_impossible + given_data_options(args):
        remedy = "Add --standalone; or leave that out, and give the data when you run the module."
        raise MrdslError(Fault(f"a module that calls mrdsl has no use for {listing(given)}", None, remedy))
    source = source_from(args)
    graph = analyse(source)
    code = write_code(args.backend, graph, source)
    if args.output:
        write_file(Path(args.output), code.encode())
    else:
        print_as_utf8()
    show(
        args,
        {"format": 1, "model": graph.name, "backend": args.backend, "code": code},
        "" if args.output else code[:-1],
    )
    warn(graph.notes)
    return 0


def _standalone(args: argparse.Namespace) -> int:
    from mrdsl.inference.checked import CheckedSpec
    from mrdsl.output.standalone.write import standalone

    if not (args.data and args.output):
        remedy = "Write `mrdsl compile SPEC DATA --standalone -o model.py`."
        raise MrdslError(Fault("--standalone needs the data, and a file to write", None, remedy))
    program, data = Path(args.output), data_from(args)
    sheet, model = program.with_name(f"{program.stem}_data.csv"), CheckedSpec(source_from(args)).suited(data)
    if sheet.is_file() and not sheet.read_bytes().startswith(b"y1,"):
        raise refusal(sheet, "the data would be written over this file", "Give -o another name.")
    written = standalone(model, model.bind(data, args.drop_impossible), args.backend, sheet.name)
    write_files({sheet: written.data.encode(), program: written.code.encode()})
    result = {"format": 1, "model": model.name, "backend": args.backend, "code": written.code, "data": str(sheet)}
    show(args, result | {"warnings": written.warnings}, f"Wrote {program}, and its data to {sheet}.")
    warn(written.warnings)
    return 0
