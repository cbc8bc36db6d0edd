"""mrdsl fit, and `python MODULE DATA`."""

import argparse
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from mrdsl.bind.flocks.limits import require_independent
from mrdsl.cli.data_options import data_from
from mrdsl.cli.fitting import add_backend, add_data, add_fit_options, counted, fit_options
from mrdsl.cli.main import guarded, run_with
from mrdsl.cli.options import add_common, add_spec, print_json, source_from, warn
from mrdsl.cli.quotes import without_stray_quotes
from mrdsl.emit.module import load_module, source_digest
from mrdsl.errors import Fault, MrdslError, Span, listing
from mrdsl.fit import Fit
from mrdsl.inference.backend import traits_of, write_code
from mrdsl.inference.checked import CheckedSpec
from mrdsl.language.analyse import analyse
from mrdsl.model import Model, load_fit
from mrdsl.output.saving.folder import check_free, reports_in
from mrdsl.output.saving.sheets import csv_text
from mrdsl.output.text import fit_text
from mrdsl.writing import check_file, write_file


def configure(parser: argparse.ArgumentParser) -> None:
    add_spec(parser)
    add_backend(parser)
    _add_rest(parser)
    add_outputs(parser)


def add_outputs(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("further results")
    group.add_argument("--out", type=Path, metavar="DIR", help="save the fit whole, for `report` and `refit`")
    group.add_argument("--checks", action="store_true", help="check a posterior against its prior and the data")
    group.add_argument("--states", type=Path, metavar="FILE.csv", help="write each animal's chance of each state")


def _add_rest(parser: argparse.ArgumentParser) -> None:
    add_data(parser)
    add_common(parser, out=False)
    add_fit_options(parser)
    group = parser.add_argument_group("where the likelihood has several peaks")
    words = 'a starting value, as "phi = 0.7"; or the folder of an earlier fit'
    group.add_argument("--start", action="append", metavar="TEXT", help=words)
    group.add_argument("--peak", type=counted("peak"), metavar="N", help="report this peak, and not the highest")


def run(args: argparse.Namespace) -> int:
    return _fit(Model(source_from(args)), args.backend, args)


def run_module(namespace: dict[str, Any], backend: str) -> int:
    """Fit with the functions of a generated module, as they stand in its file."""
    parser = argparse.ArgumentParser(description=namespace["__doc__"], allow_abbrev=False)
    _add_rest(parser)
    # These work from the spec, which an edited module no longer follows.
    parser.set_defaults(out=None, checks=False, states=None)

    def command(args: argparse.Namespace) -> int:
        # Loaded again under a name made from its text, so that an edited module never meets stale compiled code.
        with open(namespace["__file__"], encoding="utf-8") as file:
            module: ModuleType = load_module(file.read())
        place = Span(namespace["__file__"])
        if getattr(module, "SOURCE_DIGEST", None) not in (None, source_digest(module.SOURCE)):
            remedy = "Undo that; change the .mr file, and run `mrdsl compile` again."
            raise MrdslError(Fault("SOURCE was edited, and the code above it does not follow", place, remedy))
        try:
            return _fit(Model(module.SOURCE, {backend: module}), backend, args)
        except KeyError as error:
            if load_module(write_code(backend, analyse(module.SOURCE), module.SOURCE)).__name__ == module.__name__:
                raise
            remedy = "Add it to the spec and compile again; or compile with DATA and --standalone, and edit that."
            raise MrdslError(
                Fault(f"this module asks for {error}, which its spec does not give there", place, remedy)
            ) from None

    return guarded(lambda: run_with(parser.parse_args(without_stray_quotes(sys.argv[1:])), command))


def _fit(model: Model, backend: str, args: argparse.Namespace) -> int:
    check_outputs(args, model, backend)
    options: dict[str, Any] = fit_options(args) | {"start": _start(args.start), "peak": args.peak}
    return deliver(model.fit(data_from(args), backend, **options), args)


def _start(given: list[str] | None) -> list[str] | Fit | None:
    folders = [text for text in given or () if "=" not in text or Path(text).is_dir()]
    if given and folders and given[1:]:
        raise MrdslError(Fault("--start takes values, or one earlier fit", None, "Leave out one kind."))
    return load_fit(folders[0]) if folders else given


def check_outputs(args: argparse.Namespace, model: CheckedSpec, backend: str) -> None:
    """Before a fit, which may be long."""
    if args.checks and not traits_of(backend).posterior:
        raise MrdslError(Fault("--checks is for a posterior", None, "Add --backend pymc, or use `mrdsl gof`."))
    if args.out:
        check_free(args.out)
    if args.states:
        if args.out and args.out.resolve() in (args.states.resolve(), *args.states.resolve().parents):
            raise MrdslError(Fault("the folder of --out holds the fit alone", None, "Put --states outside it."))
        check_file(args.states)
        require_independent(model.binder.needs)


def deliver(fit: Fit, args: argparse.Namespace) -> int:
    """A fit that cannot be saved is still printed, and one that cannot be printed is already saved."""
    try:
        if args.out:
            fit.save(args.out)
            if reports := listing(reports_in(args.out)):
                warn([f"{args.out} also holds {reports}, from before this fit. `mrdsl report` makes a new one."])
        if args.states:
            write_file(args.states, csv_text(fit.states()).encode(errors="surrogateescape"))
    finally:
        _print(fit, args)
    return 0 if fit.converged else 1


def _print(fit: Fit, args: argparse.Namespace) -> None:
    checks = fit.checks() if args.checks else None
    if args.json:
        print_json(fit.to_dict() | ({"checks": checks.to_dict()} if checks else {}))
    else:
        print(fit_text(fit, warnings=False), flush=True)
        if checks:
            print(f"\n{checks.text(warnings=False)}", flush=True)
    warn([*fit.warnings, *(checks.warnings if checks else ())])
