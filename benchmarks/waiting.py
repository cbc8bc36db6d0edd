"""Where users wait: models with many parameters, and first fits. Beside release 0.2.0, and beside marked."""

import math
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import simulated
from harness import HERE, MRDSL, Bench, Check, Command, Line, Run, Skipped, duration, figure, r_versions
from likelihood import NO_MARKED, cold_warm_text, marked_command

RELEASE = "56aaa0e"  # 0.2.0
BY_SITE = ["--set", "phi ~ site * time", "--set", "p ~ site * time"]


def released(bench: Bench) -> Path:
    """Release 0.2.0, installed from its commit over this environment's libraries."""
    source, site = bench.folder / "release", bench.folder / "release-site"
    if not site.exists():
        archive = subprocess.run(["git", "archive", RELEASE], cwd=HERE.parent, capture_output=True)
        if archive.returncode:
            raise Skipped("this checkout lacks the commit of release 0.2.0")
        source.mkdir()
        subprocess.run(["tar", "xC", source], input=archive.stdout, check=True)
        bench.run([sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, source])
    return site


def of_release(bench: Bench, arguments: Command) -> tuple[Run, Run]:
    """Cold and warm. A cold run of over a minute stands for both: compiling is a small part of it."""
    variables = bench.empty_caches() | {"PYTHONPATH": str(released(bench))}
    cold = bench.run([MRDSL, *arguments], variables, limit=bench.limit)
    return cold, cold if cold.seconds > 60 else bench.typical([MRDSL, *arguments], variables)


def same_rows(ours: Any, theirs: Any) -> Check:
    """Of -2lnL and every status; and of the numbers in rows that have a meaning."""
    worst, statuses = 0.0, 0
    for our, their in zip(ours["estimates"], theirs["estimates"], strict=True):
        statuses += our["status"] != their["status"]
        if our["status"] == "ok" or (our["status"] == "boundary" and "." not in our["name"]):
            pairs = [(our[key], their[key]) for key in ("estimate", "se", "lower", "upper")]
            gaps = (abs(a - b) / max(1, abs(a)) if None not in (a, b) else float(a != b) for a, b in pairs)
            worst = max(worst, *gaps)
    deviance = abs(ours["fit"]["neg2lnl"] - theirs["fit"]["neg2lnl"])
    text = f"−2lnL within {deviance:.0e}, estimates and limits {worst:.0e}; {statuses} statuses differ"
    return Check(deviance < 1e-3 and worst < 1e-3 and not statuses, text)


def beside(bench: Bench, line: Line, peer: str, ours: Run, theirs: Run) -> Line:
    if math.isinf(theirs.seconds):
        ratio = f"over {figure(bench.limit / ours.seconds)}×"
        return line._replace(peer=f"{peer} unfinished at {duration(bench.limit)}", ratio=ratio)
    return line._replace(peer=f"{peer} {duration(theirs.seconds)}", ratio=f"{figure(theirs.seconds / ours.seconds)}×")


def wide(
    bench: Bench, work: str, arguments: Command, target: int, known: float = math.nan, marked: Command = ()
) -> Iterator[Line]:
    """`known` is the -2lnL, for where the release does not finish."""
    arguments = ["fit", *arguments, "--json"]
    (cold, warm), before = bench.cold_and_warm([MRDSL, *arguments]), of_release(bench, arguments)[1]
    fit = warm.json()["fit"]
    line = Line(f"{work}: {fit['parameters']} parameters", cold_warm_text(cold, warm), target=f"≥ {target}×")
    check = Check(fit["converged"] and not abs(fit["neg2lnl"] - known) > 1e-3, f"−2lnL {fit['neg2lnl']:.3f}")
    yield beside(bench, line, "0.2.0", warm, before)._replace(
        met=min(before.seconds, bench.limit) >= target * warm.seconds,
        check=check if math.isinf(before.seconds) else same_rows(warm.json(), before.json()),
    )
    if marked and "marked" in r_versions():
        yield beside(bench, line._replace(target=""), "marked", warm, bench.run(marked, limit=bench.limit))
    elif marked:
        yield line._replace(peer=NO_MARKED, target="")


def sites(bench: Bench) -> Iterator[Line]:
    data = bench.public("large/sites.csv")
    marked = marked_command([data], "site * time", "site * time")
    yield from wide(bench, "15 sites by time", ["cjs", data, *BY_SITE], 10, 25028.894, marked)


def by_age(bench: Bench) -> Iterator[Line]:
    data, formulas = bench.public("large/ages.csv"), ["--set", "phi ~ factor(age)", "--set", "p ~ time"]
    marked = marked_command([data], "age", "time")
    yield from wide(bench, "φ(age) p(t), 60 occasions", ["cjs", data, *formulas], 10, 27616.389, marked)


def moves(bench: Bench) -> Iterator[Line]:
    arguments = [bench.public("large/moves.mr"), bench.public("large/moves.csv"), "--set", "psi ~ state:to:time"]
    yield from wide(bench, "movement among 10 states by time", arguments, 10, 13641.644)


def eras(bench: Bench) -> Iterator[Line]:
    spec, data = bench.folder / "eras.mr", simulated.eras(bench.folder / "eras.csv", bench.sized(6000, 600))
    spec.write_text(simulated.moving_spec(3, "phi, p : probability ~ era + state ; psi : simplex(to) ~ state:to"))
    era = "era=" + ",".join(f"e{number}" for number in simulated.ERAS)
    yield from wide(bench, "3 states, 300 occasions, rates by era", [spec, data, "--occasion", era], 5)


def thousands(bench: Bench) -> Iterator[Line]:
    count, states, spec = bench.sized(50, 5), bench.sized(30, 5), bench.folder / "moving.mr"
    spec.write_text(simulated.moving_spec(states, "phi, p : probability ; psi : simplex(to) ~ state:to:time"))
    cases: dict[str, Command] = {
        f"{count} sites by time": ["cjs", simulated.many_sites(bench.folder / "sites.csv", count), *BY_SITE],
        f"movement among {states} states by time": [spec, simulated.many_states(bench.folder / "moving.csv", states)],
    }
    bench.warm_bytecode("jax")
    for work, arguments in cases.items():
        run = bench.run([MRDSL, "fit", *arguments, "--json"])
        fit, profiles = run.json()["fit"], sum(row.get("interval") == "profile" for row in run.json()["estimates"])
        yield Line(
            f"{work}: {fit['parameters']:,} parameters, {profiles:,} profiles",
            f"cold {duration(run.seconds)}; peak {figure(run.peak / 1e9)} GB",
            target="< 120 s; < 2 GB",
            met=run.seconds < 120 and run.peak < 2e9,
            check=Check(fit["converged"], "converged" if fit["converged"] else "did not converge"),
        )


def compare(bench: Bench) -> Iterator[Line]:
    formulas = [word for name in ("phi", "p") for word in ("--vary", f"{name} ~ 1 ; time ; sex ; sex * time")]
    arguments = ["compare", bench.public("field/dipper.csv"), "cjs", *formulas]
    (cold, warm), before = bench.cold_and_warm([MRDSL, *arguments]), of_release(bench, arguments)
    ratios = f"{figure(before[1].seconds / warm.seconds)}× (cold {figure(before[0].seconds / cold.seconds)}×)"
    yield Line(
        "`compare`, 16 models of the dippers", cold_warm_text(cold, warm), f"0.2.0 {cold_warm_text(*before)}", ratios
    )


def robust(bench: Bench) -> Iterator[Line]:
    command = [MRDSL, "fit", "robust", bench.public("mark/robust_course_4x4.inp"), "--sessions", "4,4,4,4"]
    yield Line("`robust`, four sessions of four", cold_warm_text(*bench.cold_and_warm(command)))


def nests(bench: Bench) -> Iterator[Line]:
    command = [MRDSL, "fit", "nest_survival", bench.public("mark/nest_killdeer.inp")]
    yield Line("`nest_survival`, the killdeer", cold_warm_text(*bench.cold_and_warm(command)))
