"""Confounded parameters, in words."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.derive.rows import Row
from mrdsl.bind.parts import connected
from mrdsl.errors import listing
from mrdsl.inference.rank import Rank


def explain(rows: Sequence[Row], rank: Rank, values: Floats | None, posterior: bool = False) -> Iterator[str]:
    """A sentence for each set of parameters that cannot be told apart. Without `values`, it gives no numbers."""
    chosen = [i for i, row in enumerate(rows) if rank.confounded[i] and row.kind == "parameter"]
    chosen = chosen or [i for i, row in enumerate(rows) if rank.confounded[i] and row.kind == "coefficient"]
    if idle := [i for i in chosen if rank.idle[i]]:
        have = "has" if len(idle) == 1 else "have"
        yield f"{_names(rows, idle)} {have} no effect on any history, so cannot be estimated."
    for members in _sets(rank.drift, [i for i in chosen if not rank.idle[i]]):
        if len(members) == 1:
            yield f"{rows[members[0]].label} cannot be estimated from any amount of data: fix it, or tie it to another."
            continue
        sentence = f"{_names(rows, members)} cannot be told apart"
        if _product_holds(rank, members):
            sentence += "; their product " + _amount(members, values)
        elif len(members) <= 60:
            for pair in [list(p) for p in itertools.combinations(members, 2) if _product_holds(rank, list(p))][:3]:
                sentence += f"; the product of {_names(rows, pair)} " + _amount(pair, values)
        yield sentence + ". No amount of data would separate them: fix one, or tie it to another."
    derived = [i for i, row in enumerate(rows) if rank.confounded[i] and row.kind == "derived"]
    if derived:
        worth = "the priors decide them" if posterior else "their values mean nothing"
        yield f"These depend on what cannot be estimated, so {worth}: {_names(rows, derived)}."
    elif posterior and chosen:
        yield "The posterior of what is marked confounded comes from its prior, and not from the data alone."


def _sets(drift: Floats, chosen: list[int]) -> list[list[int]]:
    """Rows that move together, whichever basis the directions come in."""
    if not chosen:
        return []
    unit = drift[chosen] / np.linalg.norm(drift[chosen], axis=1, keepdims=True)
    links = abs(unit @ np.linalg.pinv(unit, rtol=1e-7)) > 1e-6
    return [[chosen[i] for i in members] for members in connected(links | links.T)]


def _product_holds(rank: Rank, members: list[int]) -> bool:
    return bool(np.linalg.norm(rank.drift[members].sum(axis=0)) < 1e-6 * np.linalg.norm(rank.drift[members]))


def _amount(members: list[int], values: Floats | None) -> str:
    return "can be estimated" if values is None else f"is {np.prod(values[members]):.3g}"


def _names(rows: Sequence[Row], members: list[int]) -> str:
    """Many cells of one name are given as one, so that no name is crowded out."""
    labels = []
    for name, group in itertools.groupby(members, key=lambda i: rows[i].name):
        own = [rows[i].label for i in group]
        labels += own if len(own) <= 3 else [f"{len(own)} cells of {name}"]
    return labels[0] if len(labels) == 1 else f"{listing(labels[:-1], 20)} and {labels[-1]}"


def explain_on_boundary(rows: Sequence[Row], rank: Rank, values: Floats, ends: list[int]) -> Iterator[str]:
    """For rows that could be told apart if the estimates `ends` were not on a boundary."""
    unsettled = [i for i, row in enumerate(rows) if rank.confounded[i] and not row.minor]
    parameters = [i for i in unsettled if rows[i].kind == "parameter" and not rank.idle[i]]
    products = [
        f" The product of {_names(rows, members)} {_amount(members, values)}."
        for members in _sets(rank.drift, parameters)
        if len(members) > 1 and _product_holds(rank, members)
    ]
    yield (
        f"With {_names(rows, ends)} on a boundary, {_names(rows, unsettled)} cannot be estimated.{''.join(products)} "
        "More animals would help only if they moved that off its boundary. If it belongs there, fix it, and tie or fix "
        "what it leaves confounded."
    )
