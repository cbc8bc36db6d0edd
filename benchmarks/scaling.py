"""How the time to compile a gradient, and to evaluate it, grow with the occasions and the states."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import simulated
from harness import Bench, Check, Line, duration, figure, job

FLAT = 2  # the most that compile time may grow
NOISE = 1.2  # the most that a gradient's time may outgrow the work


class Case(NamedTuple):
    arguments: list[str | Path]  # of jobs/gradient.py
    work: int


def ring_spec(states: int) -> str:
    """Live stages in a ring, and dead: three edges leave each stage. No sighting tells the stage."""
    stages = [f"stage{number}" for number in range(1, states)]
    first = " ; ".join(f"1 -> {stage} : 1 / {len(stages)}" for stage in stages)
    ring = zip(stages, [*stages[1:], stages[0]], strict=True)
    onward = " ; ".join(f"{source} -> {target} : phi * advance" for source, target in ring)
    return f"""model ring
states {{ {", ".join(stages)}, dead ; alive = {", ".join(stages)} }}
parameters {{ phi, advance : probability ; p : probability ~ state }}
entry first_capture {{ {first} }}
transitions {{ {onward} ; alive -> dead : 1 - phi }}
observations {{ alive -> 1 : p }}
"""


def ring(bench: Bench, states: int, occasions: int) -> Case:
    """The work is distinct histories × intervals × edges."""
    spec, codes = bench.folder / f"ring{states}.mr", simulated.long_lived(bench.sized(500, 50), occasions)
    spec.write_text(ring_spec(states))
    data = simulated.write(bench.folder / f"ring{occasions}.csv", codes)
    return Case([spec, data], len(np.unique(codes, axis=0)) * (occasions - 1) * (3 * (states - 1) + 1))


def cjs_by_time(bench: Bench, occasions: int) -> Case:
    """The work is the cells of the m-array."""
    rates = np.ones(occasions - 1)
    codes = simulated.cjs(np.random.default_rng(4), bench.sized(5000, 500), 0.9 * rates, 0.4 * rates)
    data = simulated.write(bench.folder / f"cjs{occasions}.csv", codes)
    return Case(["cjs", data, "phi ~ time", "p ~ time"], occasions * (occasions - 1) // 2)


def growth(bench: Bench, work: str, small: Case, large: Case) -> Line:
    bench.warm_bytecode("jax")
    before, after = (bench.run([*job("gradient"), *case.arguments]).json() for case in (small, large))
    stages = ("compile", "gradient")
    compiling, gradient = (after[stage] / before[stage] for stage in stages)
    error = float(np.max([abs(run["slope"] / run["difference"] - 1) for run in (before, after)]))
    return Line(
        work,
        "; ".join(f"{stage} {duration(before[stage])} to {duration(after[stage])}" for stage in stages),
        ratio=f"compile {figure(compiling)}×; gradient {figure(gradient)}× for {figure(large.work / small.work)}× work",
        target=f"compile ≤ {FLAT}×; gradient ≤ {NOISE} × work",
        met=compiling <= FLAT and gradient <= NOISE * large.work / small.work,
        check=Check(error < 1e-5, f"gradient within {error:.0e} of a central difference"),
    )


def occasions(bench: Bench) -> Iterator[Line]:
    yield growth(bench, "25 to 250 occasions, φ(t) p(t)", cjs_by_time(bench, 25), cjs_by_time(bench, 250))
    yield growth(bench, "25 to 250 occasions, 5 hidden states", ring(bench, 5, 25), ring(bench, 5, 250))


def states(bench: Bench) -> Iterator[Line]:
    yield growth(bench, "5 to 50 hidden states, 25 occasions", ring(bench, 5, 25), ring(bench, 50, 25))
