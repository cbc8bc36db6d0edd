"""mrdsl fit, and `python MODULE DATA`."""

import argparse
from types import ModuleType
from typing import Any

from mrdsl.cli.data_options import data_from
from mrdsl.cli.fitting import add_backend, add_data, add_fit_options, fit_options
from mrdsl.cli.main import guarded
from mrdsl.cli.options import add_common, add_spec, print_json, source_from, warn
from mrdsl.emit.module import load_module
from mrdsl.model import Model
from mrdsl.results.text import fit_text


def configure(parser: argparse.ArgumentParser) -> None:
    add_spec(parser)
    add_backend(parser)
    _add_rest(parser)


def _add_rest(parser: argparse.ArgumentParser) -> None:
    add_data(parser)
    add_common(parser)
    add_fit_options(parser)


def run(args: argparse.Namespace) -> int:
    return _fit(Model(source_from(args)), args.backend, args)


def run_module(namespace: dict[str, Any], backend: str) -> int:
    """Fit with the functions of a generated module, as they stand in its file."""
    parser = argparse.ArgumentParser(description=namespace["__doc__"], allow_abbrev=False)
    _add_rest(parser)
    args = parser.parse_args()

    def command() -> int:
        # Loaded again under a name made from its text, so that an edited module never meets stale compiled code.
        with open(namespace["__file__"], encoding="utf-8") as file:
            module: ModuleType = load_module(file.read())
        return _fit(Model(module.SOURCE, {backend: module}), backend, args)

    return guarded(command)


def _fit(model: Model, backend: str, args: argparse.Namespace) -> int:
    fit = model.fit(data_from(args), backend, **fit_options(args))
    if args.json:
        print_json(fit.to_dict())
    else:
        print(fit_text(fit, warnings=False), flush=True)
    warn(fit.warnings)
    return 0 if fit.converged else 1
