"""Estimates averaged over models whose parameters vary over different things."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from mrdsl.arrays import Floats
from mrdsl.bind.derive.rows import Level
from mrdsl.inference.averaging import average
from mrdsl.inference.estimate import Estimate

Index = dict[str, Level]


def averaged(models: Sequence[Sequence[Estimate]], weights: Floats) -> Iterator[Estimate]:
    """Each parameter and derived quantity that every model has, over all the axes that any of them gives it."""
    for name in dict.fromkeys(e.row.name for e in models[0] if e.row.kind != "coefficient" and not e.row.minor):
        own = [[e for e in estimates if e.row.name == name] for estimates in models]
        oldest = max((int(e.row.index.get("age", 0)) for estimates in own for e in estimates), default=0)
        joined: list[tuple[Index, list[Estimate]]] = [({}, [])]
        for estimates in own:
            cells = list(_to_oldest(estimates, oldest))
            joined = [
                (so_far | index, [*members, estimate])
                for so_far, members in joined
                for index, estimate in cells
                if all(so_far.get(axis, level) == level for axis, level in index.items())
            ]
        for index, members in joined:
            yield average([member._replace(row=replace(member.row, index=index)) for member in members], weights)


def _to_oldest(estimates: Sequence[Estimate], oldest: int) -> Iterator[tuple[Index, Estimate]]:
    """A model's last age stands for all that follow."""
    last = max((int(e.row.index.get("age", 0)) for e in estimates), default=0)
    for estimate in estimates:
        yield dict(estimate.row.index), estimate
        if estimate.row.index.get("age") == last:
            yield from ((dict(estimate.row.index) | {"age": age}, estimate) for age in range(last + 1, oldest + 1))
