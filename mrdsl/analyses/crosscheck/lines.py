"""The result of a cross-check, and how it is shown."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.inference.backend import MAXIMISER, SAMPLER
from mrdsl.inference.estimate import plain
from mrdsl.printing import aligned, number, wrapped

TOLERANCE = 1e-8
BACKENDS = (MAXIMISER, SAMPLER)
AS_WRITTEN = "as written"


class Line(NamedTuple):
    check: str
    jax: float
    pymc: float
    difference: float  # relative, for an exact check; else in standard deviations
    agrees: bool
    reason: str = ""
    judge: float = math.nan
    inconclusive: bool = False  # it does not agree, but a fit did not converge

    @property
    def verdict(self) -> str:
        if not self.agrees:
            return "inconclusive" if self.inconclusive else "DISAGREE"
        return "explained" if self.reason else "agree"


def relative_gaps(ours: Floats, theirs: Floats, least: Floats | float = 1.0, must_exist: bool = True) -> Floats:
    with np.errstate(invalid="ignore"):
        gaps = abs(ours - theirs) / np.maximum(least, np.maximum(abs(ours), abs(theirs)))
    neither = ~np.isfinite(ours) & ~np.isfinite(theirs) & (not must_exist)
    return np.where(neither, 0, np.where(np.isnan(gaps), np.inf, gaps))


def compared(check: str, ours: Floats, theirs: Floats, least: Floats | float = 1.0, must_exist: bool = True) -> Line:
    """The line for the pair of values that differ most."""
    gaps = relative_gaps(ours, theirs, least, must_exist).ravel()
    worst = int(gaps.argmax())
    return Line(check, ours.flat[worst], theirs.flat[worst], gaps[worst], bool(gaps[worst] <= TOLERANCE))


@dataclass(frozen=True)
class Crosscheck:
    """Use `verdict`, `agrees`, `warnings` and `to_dict`."""

    model: str
    exact: list[Line]
    estimates: list[Line]
    warnings: list[str]

    @property
    def agrees(self) -> bool:
        return self.verdict == "agree"

    @property
    def verdict(self) -> str:
        """One of agree, inconclusive and disagree."""
        verdicts = {line.verdict for line in (*self.exact, *self.estimates)}
        return "disagree" if "DISAGREE" in verdicts else "inconclusive" if "inconclusive" in verdicts else "agree"

    def to_dict(self) -> dict[str, Any]:
        def lines(own: list[Line]) -> list[dict[str, Any]]:
            keys = [key for key in Line._fields if key != "inconclusive"]
            return [{key: getattr(line, key) for key in (*keys, "verdict")} for line in own]

        outcome = {"agrees": self.agrees, "verdict": self.verdict, "summary": self._summary()}
        parts = {"exact": lines(self.exact), "estimates": lines(self.estimates), "warnings": self.warnings}
        return plain({"format": 1, "model": self.model, **outcome, **parts})

    def _summary(self) -> str:
        failed = [line for line in (*self.exact, *self.estimates) if line.verdict == "DISAGREE"]
        if failed and all(AS_WRITTEN in line.check for line in failed):
            return "THE BACKENDS DISAGREE WITH THE SPEC AS WRITTEN. Trust neither until you know why."
        if failed:
            return "THE BACKENDS DISAGREE. Trust neither until you know why."
        if self.verdict == "inconclusive":
            converged = self.estimates[0]
            causes = ["the search found no maximum (raise --starts)"] * (not converged.jax)
            causes += ["the chains are too short or have not settled (raise --draws and --tune)"] * (not converged.pymc)
            return f"inconclusive. The exact checks agree, but {' and '.join(causes)}."
        if not (differing := [line for line in self.estimates if line.reason]):
            return "the backends agree" + ("" if self.estimates else " in the exact checks. Nothing was fitted.")
        most = max(differing, key=lambda line: np.nan_to_num(abs(line.difference)))
        count = "1 estimate differs" if len(differing) == 1 else f"{len(differing)} estimates differ"
        return (
            f"the exact checks agree, and {count} for a reason. The largest gap is in {most.check}, "
            f"{number(most.jax)} against {number(most.pymc)}: {most.reason}."
        )

    def text(self) -> str:
        def exactly(value: float) -> str:
            return "-" if math.isnan(value) else f"{value:.10g}"

        table = [["Exact, at random parameter values", "JAX", "PyMC", "judge", "difference", "verdict"]]
        for line in self.exact:
            values = map(exactly, (line.jax, line.pymc, line.judge))
            table.append([f"  {line.check}", *values, f"{line.difference:.0e}", line.verdict])
        lines = aligned(table, left=(0, 5))
        if self.estimates:
            table = [["Estimates", "maximum", "posterior", "in sd", "verdict"]]
            for line in self.estimates:
                verdict = f"{line.verdict}: {line.reason}" if line.reason else line.verdict
                gap = "-" if np.isnan(line.difference) else f"{line.difference:.1f}"
                table.append([f"  {line.check}", number(line.jax), number(line.pymc), gap, verdict])
            lines += ["", *aligned(table, left=(0, 4))]
        return "\n".join([*lines, "", f"{self.model}: {self._summary()}"])

    def __repr__(self) -> str:
        return "\n".join([self.text(), *(wrapped(warning, "warning: ") for warning in self.warnings)])
