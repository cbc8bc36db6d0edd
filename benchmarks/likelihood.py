"""Maximum likelihood, beside marked."""

import json
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import simulated
from harness import HERE, MRDSL, Bench, Check, Command, Line, Run, duration, figure, job, r_versions
from platformdirs import user_cache_path

# marked's optimisers differ little in speed here; these were the fastest for each engine.
METHODS = {"fortran": "BFGS", "tmb": "nlminb"}
NO_MARKED = "skipped: marked is not installed"


def fit_command(data: Path, phi: str, p: str) -> Command:
    return [MRDSL, "fit", "cjs", data, "--set", f"phi ~ {phi}", "--set", f"p ~ {p}", "--json"]


def marked_command(files: Sequence[Path], phi: str, p: str, engine: str = "fortran") -> Command:
    return ["Rscript", HERE / "peers" / "marked.R", f"~{phi}", f"~{p}", engine, METHODS[engine], *files]


def agreement(ours: Sequence[Any], theirs: Sequence[Any]) -> Check:
    """Of -2lnL, and of each estimate and error that is neither confounded nor on a boundary."""
    deviance, shifts, errors = [], [], []
    for our, their in zip(ours, theirs, strict=True):
        deviance.append(abs(our["fit"]["neg2lnl"] - their["neg2lnl"]))
        for row in our["estimates"]:
            if row["name"] in ("phi", "p") and row["status"] == "ok":
                estimate, se = their["estimates"][row["name"] + "".join(f"[{at}]" for at in row["index"].values())]
                shifts.append(abs(estimate - row["estimate"]) / row["se"])
                errors.append(abs(se / row["se"] - 1))
    if not shifts:
        return Check(False, "no estimate to compare")
    text = f"−2lnL within {max(deviance):.0e}, estimates {max(shifts):.0e} SE, errors {max(errors):.2%}"
    return Check(max(deviance) < 0.01 and max(shifts) < 0.05 and max(errors) < 0.02, text)


def cold_warm_text(cold: Run, warm: Run) -> str:
    return f"{duration(warm.seconds)} (cold {duration(cold.seconds)})"


def marked_with_tmb(bench: Bench, data: Path, phi: str, p: str) -> Run:
    """marked compiles its template into the working folder on first use. That is kept, and is not timed."""
    folder = user_cache_path("mrdsl-benchmarks") / "-".join(r_versions()[name] for name in ("R", "marked", "TMB"))
    folder.mkdir(parents=True, exist_ok=True)
    optimised = {"PKG_CXXFLAGS": "-O2"}  # marked's own flags leave the optimiser off
    if not any(folder.glob("*.so")):
        small = simulated.ten_occasions(bench.folder / "template.csv", 500, True)
        bench.run(marked_command([small], phi, p, "tmb"), optimised, folder)
    return bench.typical(marked_command([data], phi, p, "tmb"), optimised, folder)


def beside_marked(bench: Bench, work: str, data: Path, phi: str, p: str, target: int, tmb: bool = False) -> Line:
    cold, warm = bench.cold_and_warm(fit_command(data, phi, p))
    line = Line(work, cold_warm_text(cold, warm), NO_MARKED, target=f"≥ {target}×")
    if "marked" not in r_versions():
        return line
    peer = marked_with_tmb(bench, data, phi, p) if tmb else bench.typical(marked_command([data], phi, p))
    ratio = peer.seconds / warm.seconds
    return line._replace(
        peer=f"marked{' with TMB' * tmb} {duration(peer.seconds)}",
        ratio=f"{figure(ratio)}×",
        met=ratio >= target,
        check=agreement([cold.json(), warm.json()], [peer.json()] * 2),
    )


def dipper(bench: Bench) -> Iterator[Line]:
    yield beside_marked(bench, "dipper φ(t) p(.), warm", bench.dippers(), "time", "1", 1)


def large(bench: Bench) -> Iterator[Line]:
    animals = bench.sized(100_000, 1000)
    data = simulated.ten_occasions(bench.folder / "large.csv", animals, False)
    yield beside_marked(bench, f"{animals:,} animals, T = 10, φ(t) p(t), warm", data, "time", "time", 5)


def covariate(bench: Bench) -> Iterator[Line]:
    animals = bench.sized(10_000, 1000)
    data = simulated.ten_occasions(bench.folder / "covariate.csv", animals, True)
    work = f"{animals:,} animals, φ(weight + t) p(t), warm"
    yield beside_marked(bench, work, data, "weight + time", "time", 8, tmb=True)


def million(bench: Bench) -> Iterator[Line]:
    fewer, warm, peak, misses = bench.sized(100_000, 1000), [], 0, []
    for animals in (fewer, 10 * fewer):
        data = simulated.ten_occasions(bench.folder / "million.csv", animals, True)
        runs = bench.cold_and_warm(fit_command(data, "weight + time", "time"))
        warm.append(runs[1].seconds)
        peak = max(peak, *(run.peak for run in runs))
        slope = next(row for row in runs[1].json()["estimates"] if row["name"] == "phi.weight")
        misses.append(abs(slope["estimate"] - simulated.WEIGHT_SLOPE) / slope["se"])
    growth = warm[1] / warm[0]
    yield Line(
        f"φ(weight + t) p(t), {fewer:,} and {10 * fewer:,} animals, warm",
        f"{duration(warm[0])} and {duration(warm[1])}; peak {figure(peak / 1e9)} GB",
        ratio=f"{figure(growth)}× the time",
        target="≤ 10× the time; < 2 GB",
        met=growth <= 10 and peak < 2e9,
        check=Check(max(misses) < 4, f"slope within {max(misses):.1f} SE of the truth"),
    )


def refits(bench: Bench) -> Iterator[Line]:
    """marked fits the first few data sets, and its start-up is spread over as many fits as mrdsl's is."""
    count, shared = bench.sized(1000, 10), min(bench.sized(20, 4), 20)
    sets = simulated.dipper_sized(count)
    np.save(bench.folder / "sets.npy", sets)
    _, warm = bench.cold_and_warm([*job("refits"), "sets.npy", shared])
    ours, each = warm.json(), warm.seconds / count
    looped = ours["seconds"]
    work = f"{count:,} refits of dipper-sized data, φ(t) p(.), warm: each fit"
    line = Line(work, f"{duration(each)} ({duration(looped)} without start-up)", NO_MARKED, target="≥ 100×")
    if "marked" not in r_versions():
        yield line
        return
    files = [simulated.write(bench.folder / f"set{number}.csv", sets[number]) for number in range(shared)]
    peer = bench.run(marked_command(files, "time", "1"))
    theirs = [json.loads(text) for text in peer.output.splitlines()]
    fitting = statistics.mean(fit["seconds"] for fit in theirs[1:])  # R compiles its functions in the first
    their_each = fitting + (peer.seconds - shared * fitting) / count
    check = agreement(ours["fits"], theirs)
    yield line._replace(
        peer=f"marked {duration(their_each)}, from {shared} fits",
        ratio=f"{figure(their_each / each)}× ({figure(fitting / looped)}× without start-up)",
        met=their_each / each >= 100,
        check=Check(False, f"{ours['unconverged']} fits did not converge") if ours["unconverged"] else check,
    )


def check(bench: Bench) -> Iterator[Line]:
    command = [MRDSL, "check", "msjs_age5"]
    bench.run(command)  # writes the bytecode
    cold, warm = bench.typical(command), bench.cold_and_warm(command)[1]
    yield Line("`mrdsl check msjs_age5`, warm", cold_warm_text(cold, warm), target="< 0.7 s", met=warm.seconds < 0.7)
