"""Times mrdsl beside each peer that is installed, checks that the answers agree, and prints a Markdown table.

The exit status is 1 if a row failed or its answers differ. A missed target does not change it."""

import argparse
import contextlib
import os
import platform
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from importlib.metadata import version
from pathlib import Path

import likelihood
import posterior
import scaling
import waiting
from harness import HERE, Bench, Check, Failed, Line, Skipped, r_versions

Row = Callable[[Bench], Iterator[Line]]
GROUPS: dict[str, tuple[Row, ...]] = {
    "marked": (likelihood.dipper, likelihood.large, likelihood.covariate, likelihood.million, likelihood.refits),
    "jags": (posterior.bats, posterior.ages),
    "wide": (waiting.sites, waiting.by_age, waiting.moves, waiting.eras, waiting.thousands),
    "first": (waiting.compare, waiting.robust, waiting.nests),
    "start": (posterior.bayes, likelihood.check),
    "scaling": (scaling.occasions, scaling.states),
}
HEADINGS = ("work", "mrdsl", "peer", "ratio", "target", "met", "answers")


def arguments() -> argparse.Namespace:
    words = {group: [row.__name__ for row in rows] for group, rows in GROUPS.items()}
    listed = "; ".join(f"{group} ({', '.join(names)})" for group, names in words.items())
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("words", nargs="*", metavar="WORD", help=f"groups or rows to run (default: all): {listed}")
    add("--scale", type=float, default=1, help="shrinks the simulated data and JAGS's time, for a trial")
    add("--jags-seconds", type=float, metavar="S", help="of sampling for each row (default: 100 × scale, at least 5)")
    add("--repeats", type=int, default=3, metavar="N", help="runs under 5 s give the median of N (default: 3)")
    add("--limit", type=float, default=240, metavar="S", help="for each peer in `wide` (default: 240)")
    add("--data", type=Path, default=HERE.parents[1] / "shared" / "data", metavar="DIR", help="the public data sets")
    args = parser.parse_args()
    if unknown := set(args.words).difference(words, *words.values()):
        parser.error(f"no row is called {', '.join(sorted(unknown))}. Choose from {listed}")
    if args.jags_seconds is None:
        args.jags_seconds = max(5, 100 * args.scale)
    if min(args.scale, args.jags_seconds, args.repeats, args.limit) <= 0:
        parser.error("--scale, --jags-seconds, --repeats and --limit must be above 0")
    return args


def machine() -> str:
    processor = platform.machine()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    ours = {name: version(name) for name in ("mrdsl", "jax", "pymc", "nutpie", "numba", "arviz")}
    versions = {"Python": platform.python_version(), **ours, **r_versions()}
    return (
        f"{processor}, {os.cpu_count()} cores, {memory:.0f} GiB, {platform.system()}; "
        f"load {os.getloadavg()[0]:.1f} at the start.\n"
        f"{', '.join(f'{name} {number}' for name, number in versions.items())}.\n"
    )


def lines_of(row: Row, bench: Bench) -> Iterator[Line]:
    try:
        yield from row(bench)
    except Skipped as reason:
        yield Line(row.__name__, f"skipped: {reason}")
    except Failed as failure:
        print(failure, file=sys.stderr)
        yield Line(row.__name__, "failed", check=Check(False, "see standard error"))


def show(cells: Sequence[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> int:
    args, began, sound = arguments(), time.perf_counter(), True
    wanted = set(args.words or GROUPS)
    print(machine())
    if args.scale != 1:
        print(f"A trial at scale {args.scale:g}: the targets are for scale 1.\n")
    show(HEADINGS)
    show(["---"] * len(HEADINGS))
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), args.data.resolve(), args.scale, args.jags_seconds, args.repeats, args.limit)
        for row in (row for group, rows in GROUPS.items() for row in rows if wanted & {group, row.__name__}):
            for line in lines_of(row, bench):
                passed, answers = line.check or (True, "")
                met = "" if line.met is None else "yes" if line.met else "**no**"
                show([*line[:5], met, answers if passed else f"**wrong:** {answers}"])
                sound &= passed
    print(f"\nThe run took {(time.perf_counter() - began) / 60:.1f} minutes.")
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
