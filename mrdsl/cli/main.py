"""The entry point. Each command is a module here with `configure(parser)` and `run(args)`, imported only when used."""

import argparse
import atexit
import gc
import importlib
import os
import sys
from collections.abc import Callable, Sequence

from mrdsl.cli.options import check_files
from mrdsl.cli.quotes import without_stray_quotes
from mrdsl.errors import MrdslError
from mrdsl.threads import bounded
from mrdsl.writing import one_command

COMMANDS = {
    "specs": "list the library, or print one spec",
    "check": "report a spec's errors, or show its states, matrices and parameters",
    "graph": "draw the life cycle",
    "compile": "write the Python module for a backend",
    "data": "say how a data file was read",
    "simulate": "draw a data set from a spec",
    "fit": "fit a model to data",
    "compare": "fit several models, and rank them",
    "crosscheck": "hold the two backends against each other",
    "gof": "check goodness of fit, and estimate overdispersion",
    "pairs": "estimate how far mates share their recapture and survival",
    "predict": "give the estimates of a saved fit or comparison at chosen values",
    "report": "make one HTML page, or tables, from a saved fit or comparison",
    "refit": "run a saved fit again, and say whether its numbers are the same",
    "study": "run a simulation study",
}


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        # The process is ours. Most of a short run is imports, and the collector would go through their objects again
        # and again, and once more on the way out.
        gc.set_threshold(200_000, 50, 50)
        atexit.register(gc.freeze)
    return guarded(lambda: _dispatch(sys.argv[1:] if argv is None else argv))


def _dispatch(typed: Sequence[str]) -> int:
    words = without_stray_quotes(typed)
    parser = argparse.ArgumentParser(prog="mrdsl", description="Mark-recapture models from a short spec.")
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if words[:1] == [name]:
            module = importlib.import_module(f"mrdsl.cli.{name}")
            module.configure(command)
            command.set_defaults(run=module.run)
    args = parser.parse_args(words)
    if args.version:
        from importlib.metadata import version

        print(f"mrdsl {version('mrdsl')}")
        return 0
    if args.command is None:
        parser.print_help()
        return 2
    return run_with(args, args.run)


def run_with(args: argparse.Namespace, run: Callable[[argparse.Namespace], int]) -> int:
    """What holds for every command: its inputs are not overwritten, and --workers bounds its threads."""
    with one_command(), bounded(getattr(args, "workers", None)):
        check_files(args)
        return run(args)


def guarded(command: Callable[[], int]) -> int:
    """Run a command, and turn bad input into a message and exit status 2."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        status = command()
        sys.stdout.flush()
        return status
    except MrdslError as error:
        print(error, file=sys.stderr)
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        print(
            f"{place}error: {error.strerror or error}\n  Check the path, its permissions and the disk.", file=sys.stderr
        )
        return 2
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        return 130
