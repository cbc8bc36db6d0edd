"""Timing whole processes, and the lines of the table."""

import functools
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import simulated

HERE = Path(__file__).resolve().parent
MRDSL = Path(sysconfig.get_path("scripts")) / "mrdsl"
Command = Sequence[object]


class Failed(Exception):
    """A process did not give its result."""


class Skipped(Exception):
    """What a row needs is not here."""


class Check(NamedTuple):
    """Whether two answers agree, and how closely."""

    passed: bool
    text: str


class Line(NamedTuple):
    work: str
    ours: str
    peer: str = ""
    ratio: str = ""
    target: str = ""
    met: bool | None = None
    check: Check | None = None


class Run(NamedTuple):
    seconds: float
    peak: int  # bytes
    output: str

    def json(self) -> Any:
        return json.loads(self.output)


@dataclass
class Bench:
    folder: Path  # temporary
    data: Path  # public data sets
    scale: float
    jags_seconds: float
    repeats: int
    limit: float  # seconds, for a peer that may not finish
    _warmed: set[str] = field(default_factory=set)

    def sized(self, full: int, least: int) -> int:
        return max(least, round(full * self.scale))

    def public(self, name: str) -> Path:
        if not (self.data / name).is_file():
            raise Skipped(f"{name} is not in the folder given by --data")
        return self.data / name

    def dippers(self) -> Path:
        histories = np.loadtxt(self.public("field/dipper.txt"), dtype=str, usecols=0)
        return simulated.write(self.folder / "dipper.csv", np.array([list(map(int, row)) for row in histories]))

    def empty_caches(self) -> dict[str, str]:
        folder = tempfile.mkdtemp(dir=self.folder)
        return {
            "MRDSL_CACHE": f"{folder}/mrdsl",
            "NUMBA_CACHE_DIR": f"{folder}/numba",
            "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor",
        }

    def run(
        self, command: Command, variables: Mapping[str, str] | None = None, cwd: Path | None = None, limit: float = 0
    ) -> Run:
        """Time one process. Unless `variables` name caches, they are empty. Past a `limit`, the time is infinite."""
        unwanted = ("PYTHONDONTWRITEBYTECODE", "JAX_COMPILATION_CACHE_DIR")
        environment = {name: value for name, value in os.environ.items() if name not in unwanted}
        environment |= variables or self.empty_caches()
        with tempfile.NamedTemporaryFile("r", dir=self.folder) as report:
            words = [str(word) for word in (*job("timed"), report.name, limit, *command)]
            done = subprocess.run(words, env=environment, cwd=cwd or self.folder, capture_output=True, text=True)
            if done.returncode:
                raise Failed(f"{' '.join(words[4:])} ended with status {done.returncode}:\n{done.stderr[-3000:]}")
            seconds, peak = report.read().split()
        return Run(float(seconds), int(peak), done.stdout)

    def typical(self, command: Command, variables: Mapping[str, str] | None = None, cwd: Path | None = None) -> Run:
        """The median of several runs, where a run is short enough for noise to matter."""
        runs = [self.run(command, variables, cwd)]
        if runs[0].seconds < 5:
            runs += [self.run(command, variables, cwd) for _ in range(self.repeats - 1)]
        return sorted(runs)[len(runs) // 2]

    def cold_and_warm(self, command: Command, backend: str = "jax") -> tuple[Run, Run]:
        self.warm_bytecode(backend)
        caches = self.empty_caches()
        return self.run(command, caches), self.typical(command, caches)

    def warm_bytecode(self, backend: str) -> None:
        """An installed package has its bytecode. One small fit, whose caches are thrown away, writes any it lacks."""
        if backend not in self._warmed:
            data = simulated.write(self.folder / "small.csv", simulated.dipper_sized(1)[0])
            code = "import sys, mrdsl.cli.fit; fit = mrdsl.load('cjs').fit(*sys.argv[1:], draws=50, tune=50)"
            self.run([sys.executable, "-c", code + "; fit.idata" * (backend == "pymc"), data, backend])
            self._warmed.add(backend)


def job(name: str) -> list[object]:
    return [sys.executable, HERE / "jobs" / f"{name}.py"]


@functools.cache
def r_versions() -> dict[str, str]:
    """Of R and of those peers that load."""
    if not shutil.which("Rscript"):
        return {}
    code = """cat("R", format(getRversion()), "\\n")
    for (name in c("marked", "TMB", "rjags")) if (requireNamespace(name, quietly = TRUE))
      cat(name, format(packageVersion(name)), "\\n")
    if (isNamespaceLoaded("rjags")) cat("JAGS", format(rjags::jags.version()), "\\n")"""
    output = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True).stdout
    return dict(words for words in map(str.split, output.splitlines()) if len(words) == 2)


def figure(value: float) -> str:
    """Three significant digits, and no exponent."""
    return f"{value:,.0f}" if value >= 100 else np.format_float_positional(value, 3, fractional=False, trim="-")


def duration(seconds: float) -> str:
    return f"{figure(seconds)} s" if seconds >= 0.1 else f"{figure(1000 * seconds)} ms"
