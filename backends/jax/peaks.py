"""The distinct places at which the starts of a search ended."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.derive.rows import Row
from mrdsl.bind.layout import Layout
from mrdsl.bind.weights import numeric
from mrdsl.errors import Fault, MrdslError, listing

from .newton import Minimum
from .objective import Direct

SAME_HEIGHT = 2e-3  # in -2 ln L
_SAME_WEIGHT = 0.01
_MOST_LISTED = 10

End = tuple[Direct, Minimum]


@dataclass(eq=False)
class Peak:
    objective: Direct
    best: Minimum
    starts: list[int]  # those that reached it
    swaps: int | None = None  # the number of the peak that it is, with hidden classes swapped

    @property
    def theta(self) -> Floats:
        return self.objective.whole(self.best.point)


def find_peaks(ends: Sequence[End], prefer_first: bool) -> list[Peak]:
    """Highest first. With `prefer_first`, the first start wins a tie."""
    converged = [i for i, (_, found) in enumerate(ends) if not found.failure]
    converged.sort(key=lambda i: ends[i][1].value - (prefer_first and i == 0) * SAME_HEIGHT / 2)
    peaks: list[Peak] = []
    for start in converged:
        new = Peak(*ends[start], [start])
        level = [own for own in peaks if 2 * (new.best.value - own.best.value) <= SAME_HEIGHT]
        kinds = [_relation(own, new) for own in level]
        if "same" in kinds:
            level[kinds.index("same")].starts.append(start)
            continue
        new.swaps = peaks.index(level[kinds.index("swapped")]) + 1 if "swapped" in kinds else None
        peaks.append(new)
    return peaks


def _relation(first: Peak, second: Peak) -> str:
    """Of two ends at one height. Swapping hidden classes moves each step's weights to other edges, and changes none."""
    if abs(first.best.point - second.best.point).max(initial=0) < _SAME_WEIGHT:
        return "same"
    ours, theirs = (_weights(own.objective.program.layout, own.theta) for own in (first, second))
    moved = sum((abs(a - b) > _SAME_WEIGHT).sum() for a, b in zip(ours, theirs, strict=True))
    changed = sum((abs(np.sort(a) - np.sort(b)) > _SAME_WEIGHT).sum() for a, b in zip(ours, theirs, strict=True))
    if changed < moved / 4:
        return "swapped"
    # Two ends on one ridge differ too.
    return "other" if moved and all(own.objective.is_peak(own.best) for own in (first, second)) else "same"


def _weights(layout: Layout, theta: Floats) -> list[Floats]:
    """For each step, by (class, occasion, edge)."""
    skeleton, frame, chain = layout.skeleton, layout.report_frame, layout.skeleton.structure.chain
    with np.errstate(all="ignore"):
        table = numeric.table(skeleton, frame, numeric.at_theta(skeleton, frame, theta)) * layout.reach.used
    return [table[:, :, edges.column] for edges in (chain.entry, chain.look, *chain.moves) if edges is not None]


def chosen(peaks: Sequence[Peak], number: int) -> Peak:
    if number > len(peaks):
        cause = f"there is no peak {number}: the starts ended at {len(peaks)}"
        raise MrdslError(Fault(cause, None, "Use the seed and the starts of the fit that listed it."))
    return peaks[number - 1]


def described(peaks: Sequence[Peak], shown: Peak, rows: Sequence[Row]) -> list[dict[str, Any]]:
    """`peaks` in the JSON."""

    def estimates(peak: Peak) -> dict[str, float]:
        values = peak.objective.program.report(peak.theta).values.tolist()
        return {row.label: value for row, value in zip(rows, values, strict=True) if not row.minor}

    return [
        {"peak": number, "neg2lnl": 2 * peak.best.value, "starts": len(peak.starts), "shown": peak is shown}
        | {"swaps": peak.swaps, "estimates": estimates(peak)}
        for number, peak in enumerate(peaks, 1)
        if number <= _MOST_LISTED or peak is shown
    ]


def peak_warnings(peaks: Sequence[Peak], shown: Peak, starts: int, first_given: bool) -> Iterator[str]:
    distinct, number = [peak for peak in peaks if not peak.swaps], peaks.index(shown) + 1
    if len(distinct) > 1:
        hits = sum(len(peak.starts) for peak in peaks if peak is peaks[0] or peak.swaps == 1)
        lower = 2 * (shown.best.value - peaks[0].best.value) > SAME_HEIGHT
        words = f"The likelihood has more than one peak: {starts} starts ended at -2lnL "
        words += f"{listing((f'{2 * peak.best.value:.3f}' for peak in distinct), 5)}. "
        words += (
            f"Peak {number} is shown, which is not the best. " if lower else f"The best is shown; {hits} reached it. "
        )
        own = [i for i, peak in enumerate(peaks, 1) if first_given and 0 in peak.starts and peak is not shown]
        words += "".join(f"Your starting values led to peak {i}. " for i in own)
        yield words + "Try more with --starts. " * (hits < 3) + "Choose one with --peak."
    if twins := [i for i, peak in enumerate(peaks, 1) if (peak.swaps or i) == (shown.swaps or number)][1:]:
        yield (
            f"Peaks {shown.swaps or number} and {listing(twins)} are equally high, and differ only by swapping hidden "
            "classes, so which class has which name is chance. Keep them in order with `between`, or use --peak."
        )
