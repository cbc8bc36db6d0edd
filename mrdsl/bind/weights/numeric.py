"""Parameters and weights in NumPy: for finding what is possible, and for simulating. No fit runs through here."""

from collections.abc import Callable, Mapping

import numpy as np

from mrdsl.arrays import Floats, Ints
from mrdsl.bind.parameters.cells import Lookup
from mrdsl.bind.parameters.frame import Frame, Linear, Sessions, Skeleton, Spread
from mrdsl.bind.structure.chain import Edges
from mrdsl.language.ir.evaluate import evaluate, logistic
from mrdsl.language.ir.expressions import Expr, Param, show
from mrdsl.language.ir.links import LINKS
from mrdsl.language.ir.sites import WEIGHTS, is_leaf

ROUNDING = 1e-14  # a leftover below this share of the terms that made it is taken to be nothing
Values = Mapping[str, Floats]


def predictor(theta: Floats, linear: Linear, cell: Ints) -> Floats:
    """Over (profile, occasion, slot), after any axis of draws that theta has."""
    if linear.columns is None:
        tables = theta[..., linear.coefficients] @ linear.matrices.transpose(0, 2, 1)
    else:
        tables = np.einsum("kce,...ce->k...c", linear.matrices, theta[..., linear.columns])
    slopes = zip(tables[1:], linear.covariates, strict=True)
    eta = tables[0][..., cell] + sum(table[..., cell] * x for table, x in slopes)
    for effect in linear.effects:
        size = np.exp(theta[..., effect.log_sd])
        size = size if effect.along is None else size * np.tanh(theta[..., effect.along] / 2)
        size = size if effect.across is None else size / np.cosh(theta[..., effect.across] / 2)
        by_cell = size[..., None] * effect.applies * (1 if effect.deviate is None else theta[..., effect.deviate])
        eta = eta + by_cell[..., cell] * (1 if effect.of_animal is None else effect.of_animal)
    return eta


def parameters(
    skeleton: Skeleton, frame: Frame, eta: Callable[[str], Floats], wide: Values | None = None, generic: bool = False
) -> dict[str, Floats]:
    """Each parameter on its natural scale, over (profile, occasion, slot), from its linear predictor. `wide` has their
    values in `frame.wider`; without them, each cell of a shared parameter has its own bounds. A `generic`
    predictor is any number, for which only the logit is sure to give an ordinary probability."""
    values: dict[str, Floats] = {}
    for parameter in skeleton.graph.parameters:
        spread, value = frame.spreads[parameter.name], eta(parameter.name)
        if parameter.type == "probability":
            value = logistic(value) if generic else LINKS[parameter.link].natural(value)
        elif parameter.type == "positive":
            value = np.exp(value)
        elif parameter.type == "simplex":
            value = _simplex(value, spread)
        elif parameter.type == "between":
            if parameter.shared and frame.sharing and (wide or frame.wider is None):
                low, high = tightest(skeleton, frame, wide or values, parameter.name)
            else:
                low, high = bounds(skeleton, frame, values, parameter.name)
            value = low + (high - low) * logistic(value)
        if spread.fixed is not None and spread.value is not None:
            value = np.where(spread.fixed[spread.cell], spread.value[spread.cell], value)
        for site, borrowed in spread.borrowed.items():
            value = np.where(borrowed[spread.cell], site_value(skeleton, frame, values, site), value)
        values[parameter.name] = value
    return values


def at_theta(skeleton: Skeleton, frame: Frame, theta: Floats) -> dict[str, Floats]:
    wide = None if frame.wider is None else at_theta(skeleton, frame.wider, theta)
    return parameters(
        skeleton, frame, lambda name: predictor(theta, frame.linear[name], frame.spreads[name].cell), wide
    )


def at_thetas(skeleton: Skeleton, frame: Frame, thetas: Floats) -> dict[str, Floats]:
    """As `at_theta`, with a first axis of draws."""
    if frame.sharing:  # Its bounds look across the profiles, so draws cannot pass for profiles.
        each = [at_theta(skeleton, frame, theta) for theta in thetas]
        return {name: np.array([one[name] for one in each]) for name in each[0]}
    draws, profiles = len(thetas), len(frame.class_of)

    def eta(name: str) -> Floats:
        own = predictor(thetas, frame.linear[name], frame.spreads[name].cell)
        return np.broadcast_to(own, (draws, profiles, *own.shape[2:])).reshape(-1, *own.shape[2:])

    values = parameters(skeleton, frame.take(np.tile(np.arange(profiles), draws)), eta)
    return {name: value.reshape(draws, profiles, *value.shape[1:]) for name, value in values.items()}


def bounds_at(skeleton: Skeleton, frame: Frame, theta: Floats, name: str) -> list[Floats]:
    """Those of a `between`."""
    if skeleton.cells[name].parameter.shared:
        return tightest(skeleton, frame, at_theta(skeleton, frame.everywhere, theta), name)
    return bounds(skeleton, frame, at_theta(skeleton, frame, theta), name)


def tightest(skeleton: Skeleton, frame: Frame, wide: Values, name: str) -> list[Floats]:
    """The bounds of a shared parameter; NaN where they leave nothing. `wide` has the values in `frame.everywhere`."""
    assert frame.sharing is not None
    members, set_of_cell = frame.sharing[name]
    ends = bounds(skeleton, frame.everywhere, wide, name)
    lows, highs = (np.broadcast_to(end, frame.whole_shape(name)).ravel()[members] for end in ends)
    low, high, own = lows.max(axis=1), highs.min(axis=1), set_of_cell[frame.spreads[name].cell]
    return [low[own], np.where(low <= high, high, np.nan)[own]]


def bounds(skeleton: Skeleton, frame: Frame, values: Values, name: str) -> list[Floats]:
    own = [i for i, site in enumerate(skeleton.needs.sites) if site.owner == name and site.kind != "tie"]
    return [site_value(skeleton, frame, values, site) for site in own]


def _simplex(eta: Floats, spread: Spread) -> Floats:
    def total(x: Floats) -> Floats:
        x = x if spread.once is None else x * spread.once
        return x.sum(axis=1, keepdims=True) if spread.families is None else x @ spread.families @ spread.families.T

    odds, left = np.exp(eta), np.ones(())
    if spread.fixed is not None and spread.value is not None:
        odds, left = odds * ~spread.fixed[spread.cell], 1 - total(spread.value[spread.cell])
    return np.maximum(left, 0) * odds / np.maximum(total(odds), 1e-300)


def take(value: Floats, lookup: Lookup) -> Floats:
    value = value if lookup.times is None else value[:, lookup.times]
    return value if lookup.slots is None else value[:, :, lookup.slots]


def site_value(skeleton: Skeleton, frame: Frame, values: Values, site: int, instead: Values | None = None) -> Floats:
    """Of its expression, or of its complement. `instead` gives other values to some of its leaves."""
    expr = skeleton.needs.sites[site].complement or skeleton.needs.sites[site].expr
    return part_value(expr, frame, values, site, instead)


def part_value(expr: Expr, frame: Frame, values: Values, site: int, instead: Values | None = None) -> Floats:
    """Of any part of a site's expression."""

    def leaf(node: Expr) -> Floats:
        key = show(node)
        if instead and key in instead:
            return instead[key]
        if isinstance(node, Param):
            return take(values[node.name], frame.lookups[site][key])
        return frame.known[site][key]

    return np.array(evaluate(expr, leaf, frame.opens, is_leaf), ndmin=3)


def written(skeleton: Skeleton, frame: Frame, values: Values) -> Floats:
    """The weights that the spec writes, as (profile, occasion, column)."""
    found = _at_sites(skeleton, frame, values)
    return np.where(skeleton.structure.columns.flipped, 1 - found, found)


def _at_sites(skeleton: Skeleton, frame: Frame, values: Values) -> Floats:
    shape = (len(frame.class_of), skeleton.covariates.occasions)
    parts = [
        np.broadcast_to(site_value(skeleton, frame, values, i), (*shape, len(skeleton.uses[i].slots)))
        for i, site in enumerate(skeleton.needs.sites)
        if site.kind in WEIGHTS
    ]
    found, columns = np.concatenate([np.zeros((*shape, 0)), *parts], axis=2), skeleton.structure.columns
    if skeleton.structure.chain.entry is not None and (frame.sessions or columns.relative):
        entering = found[:, :, columns.entering] * frame.opens[:, None]
        found[:, :, columns.entering] = entering / (entering.sum(axis=(1, 2), keepdims=True) if columns.relative else 1)
    return found


def table(skeleton: Skeleton, frame: Frame, values: Values) -> Floats:
    """The table of weights. Those of entry are for a real animal: they sum to 1."""
    columns, found = skeleton.structure.columns, _at_sites(skeleton, frame, values)
    weights, own = (
        np.where(columns.flipped, 1 - found, found),
        columns.leftover[:, None] == np.arange(columns.leftovers),
    )
    left = columns.whole + np.where(columns.flipped, found, -found) @ own
    ones = np.ones((*weights.shape[:2], 1))
    tail = [np.zeros((*weights.shape[:2], len(columns.mix_look))), ones * frame.waiting[:, None]]
    tail += (
        [ones * frame.sessions.closes[:, None], ones * (1 - frame.sessions.closes[:, None])] if frame.sessions else []
    )
    whole = np.concatenate([weights, np.where(abs(left) < ROUNDING * (found @ own), 0, left), *tail, ones], axis=2)
    if frame.sessions:
        whole[:, :, np.flatnonzero(columns.moving)] *= frame.sessions.closes[:, None]
    if len(columns.mix_look):
        seen = whole[:, :, columns.mix_look]
        if frame.sessions:
            seen = seen * frame.sessions.looked * _missed_so_far(whole[:, :, columns.mix_missed], frame.sessions)
        total = seen @ columns.mix_siblings
        given_seen = seen / np.maximum(frame.sessions.together @ total if frame.sessions else total, 1e-300)
        whole[:, :, columns.written + columns.leftovers : columns.waiting] = whole[:, :, columns.mix_share] * given_seen
    if skeleton.graph.entry.form in ("removal", "dirichlet"):
        entering = unconditional(whole[:, :, columns.entering])
        whole[:, :, columns.entering] = entering / np.maximum(entering.sum(axis=(1, 2), keepdims=True), 1e-300)
    return whole


def _missed_so_far(missed: Floats, sessions: Sessions) -> Floats:
    """On all the earlier occasions of the session. Both are (profile, occasion, column)."""
    missed, found = np.where(sessions.looked, missed, 1), np.ones_like(missed)
    for time in np.flatnonzero(sessions.opens == 0):
        found[:, time] = found[:, time - 1] * missed[:, time - 1]
    return found


def unconditional(hazards: Floats) -> Floats:
    """The chances of entering at each occasion, from the chances for those that have not entered yet."""
    entering = hazards.copy()
    entering[:, 1:] *= np.cumprod(1 - hazards.sum(axis=2, keepdims=True), axis=1)[:, :-1]
    return entering


def step(mass: Floats, edges: Edges, weights: Floats) -> Floats:
    """Move mass (..., state) along edges with weights (..., edge)."""
    flow = mass[..., edges.source] * weights
    if not isinstance(flow, np.ndarray):
        return flow @ np.eye(mass.shape[-1])[edges.target]
    order = np.argsort(edges.target, kind="stable")
    targets, starts = np.unique(edges.target[order], return_index=True)
    moved = np.zeros((*flow.shape[:-1], mass.shape[-1]))
    moved[..., targets] = np.add.reduceat(flow[..., order], starts, axis=-1)
    return moved
