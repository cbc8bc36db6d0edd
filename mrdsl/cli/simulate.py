"""mrdsl simulate."""

import argparse
import re
from collections.abc import Sequence
from typing import Any

from mrdsl.cli.options import add_common, add_spec, show, source_from, warn, whole
from mrdsl.errors import DataError, Fault


def configure(parser: argparse.ArgumentParser) -> None:
    add_spec(parser)
    parser.add_argument(
        "--true", action="append", default=[], metavar="TEXT", help='"phi = 0.7", "b = 0.4, 0.3, 0.3", "p[sex=M] = 0.5"'
    )
    parser.add_argument("--fill", action="store_true", help="choose ordinary values for what --true leaves out")
    parser.add_argument("-o", "--output", metavar="FILE", required=True, help="the data: .csv or .inp")
    parser.add_argument(
        "--occasions", type=whole(1), metavar="T", help="how many the study has, unless --sessions says"
    )
    parser.add_argument(
        "--animals", metavar="N", help="in each group: those ever present, or those marked (at most 10 million in all)"
    )
    parser.add_argument(
        "--releases", metavar="N,N,...", help="under first_capture: those marked on each occasion, or in each session"
    )
    parser.add_argument("--first", metavar="A=2,B=1", help="the share of first sightings with each code")
    add_plan(parser)
    add_common(parser)


def add_plan(parser: argparse.ArgumentParser) -> None:
    many: dict[str, Any] = {"action": "append", "default": []}
    parser.add_argument(
        "--groups",
        **many,
        metavar="sex=M,F",
        help="a factor and its levels; flock=1..6 counts (at most 100,000 groups)",
    )
    parser.add_argument("--covariate", **many, metavar="TEXT", help='of the animal: "weight ~ Normal(3, 1)"')
    parser.add_argument("--varying", **many, metavar="TEXT", help="the same, drawn anew for each occasion")
    parser.add_argument("--intervals", metavar="1,0.5,2", help="the times between occasions")
    parser.add_argument("--sessions", metavar="2,2,4", help="the occasions in each closed session")
    parser.add_argument("--occasion", **many, metavar="flood=0,1,1", help="a covariate of occasions or intervals")


def _pairs(texts: Sequence[str], sign: str, example: str) -> dict[str, str]:
    found = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition(sign))
        if not name or not value:
            raise DataError(Fault(f"'{text}' cannot be read", None, f'Write it as "{example}".'))
        found[name] = value
    return found


def _words(text: str) -> list[str]:
    if counted := re.fullmatch(r"(\d+)\s*\.\.\s*(\d+)", text):
        from mrdsl.inference.simulation.design import MOST_GROUPS

        if len(text) > 30 or not 0 <= int(counted[2]) - int(counted[1]) < MOST_GROUPS:
            remedy = f"Count upwards, through at most {MOST_GROUPS:,} numbers."
            raise DataError(Fault(f"the range {text[:30]} cannot be used", None, remedy))
        return [str(i) for i in range(int(counted[1]), int(counted[2]) + 1)]
    return [word.strip() for word in text.split(",")]


def _numbers(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(word) for word in text.split(",")]
    except ValueError:
        raise DataError(Fault(f"'{text}' is not a list of numbers", None, "Put commas between them.")) from None


def plan_from(args: argparse.Namespace) -> dict[str, Any]:
    return {
        "occasions": args.occasions,
        "groups": {name: _words(text) for name, text in _pairs(args.groups, "=", "sex=M,F").items()},
        "covariates": _pairs(args.covariate, "~", "weight ~ Normal(3, 1)"),
        "varying": _pairs(args.varying, "~", "weight ~ Normal(3, 1)"),
        "intervals": _numbers(args.intervals),
        "sessions": _numbers(args.sessions),
        "occasion": {name: _words(text) for name, text in _pairs(args.occasion, "=", "flood=0,1,1").items()},
    }


def run(args: argparse.Namespace) -> int:
    from mrdsl.data.write import write
    from mrdsl.model import Model
    from mrdsl.printing import aligned, number

    first = None
    if args.first:
        shares = _pairs([word if "=" in word else f"{word}=1" for word in _words(args.first)], "=", "A=2,B=1")
        first = dict(zip(shares, _numbers(",".join(shares.values())) or (), strict=True))
    plan: dict[str, Any] = plan_from(args) | {
        "animals": _numbers(args.animals),
        "releases": _numbers(args.releases),
        "first": first,
    }
    simulation = Model(source_from(args)).simulate(args.true, seed=args.seed, fill=args.fill, **plan)
    result, data = simulation.to_dict(), simulation.data
    notes = write(data, args.output)
    shown = [(row, value) for row, value in simulation.rows if not row.minor]
    table = [[f"  {row.label}", f"{value:.0f}" if value % 1 == 0 else number(value)] for row, value in shown]
    head = f"{args.output}: {data.animals:g} simulated animals seen on {data.occasions} occasions"
    show(args, result, "\n".join([head, "", *aligned([["True values", ""], *table])]))
    warn([*simulation.notes, *notes])
    return 0
