"""Checks on a model's weights that need the data's occasions and covariates."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.parameters.constraints import SLACK
from mrdsl.bind.parameters.frame import Frame, Skeleton
from mrdsl.bind.weights import numeric
from mrdsl.errors import Fault, SpecError
from mrdsl.language.ir.expressions import SESSION, Param, show, variables
from mrdsl.language.ir.sites import WEIGHTS, leaves
from mrdsl.language.ir.slips import inherited_remedy

Values = Mapping[str, Floats]


def check_generic(skeleton: Skeleton, frame: Frame, values: Values, table: Floats, draws: int) -> None:
    """The profiles run through `draws` sets of values for each class in turn."""
    for name in values:
        _check_ties(skeleton, frame, values, name, draws)
    check_weights(skeleton, frame, values, table)


def check_weights(skeleton: Skeleton, frame: Frame, values: Values, table: Floats) -> None:
    """Raise unless the parameters' `values` give weights that are probabilities."""
    for name, cells in skeleton.cells.items():
        if cells.parameter.bounds:
            _check_bounds(skeleton, frame, values, name)
    columns, sites = skeleton.structure.columns, skeleton.needs.sites
    weights = numeric.written(skeleton, frame, values)
    owners = [
        (i, slot) for i, s in enumerate(sites) if s.kind in WEIGHTS for slot in range(len(skeleton.uses[i].slots))
    ]
    for profile, time, column in np.argwhere(~((weights >= -SLACK) & (weights <= 1 + SLACK)))[:1]:
        cause = f"this weight is {weights[profile, time, column]:.4g}, which is not a probability"
        raise _refusal(skeleton, frame, values, cause, profile, time, *owners[column])
    left = table[:, :, columns.written : columns.written + columns.leftovers]
    for profile, time, leftover in np.argwhere(left < -SLACK)[:1]:
        cause = f"the weights out of this state sum to {1 - left[profile, time, leftover]:.4g}, more than 1"
        siblings = [owners[column] for column in np.flatnonzero(columns.leftover == leftover)]
        (fault,) = _refusal(skeleton, frame, values, cause, profile, time, *siblings[0]).faults
        source = skeleton.graph.states[skeleton.uses[siblings[0][0]].slots[siblings[0][1]].state]
        edges = [
            edge for site, _ in siblings for edge in sites[site].edges if getattr(edge, "source", source) == source
        ]
        raise SpecError(replace(fault, remedy=inherited_remedy(edges) or fault.remedy))
    _check_entry(skeleton, weights[:, :, columns.entering])
    clocks = {"time", "t", "dt", SESSION} & {*skeleton.covariates.built_in}
    for i, site in enumerate(sites):
        if site.kind == "inclusion":
            value = numeric.site_value(skeleton, frame, values, i)
            if skeleton.needs.reads(site.expr) & clocks or not ((value >= 0) & (value <= 1)).all():
                cause = "inclusion must be a probability, and cannot change with time"
                raise SpecError(Fault(cause, site.span, "Use a parameter of type probability."))


def _check_entry(skeleton: Skeleton, entering: Floats) -> None:
    entry = skeleton.graph.entry
    inherited = inherited_remedy(entry.arrivals)
    if entry.form == "superpopulation":
        totals = entering.sum(axis=(1, 2))
        for total in totals[abs(totals - 1) > 1e-6][:1]:
            cause = f"the weights of entry must sum to 1 over all occasions and states, but can sum to {total:.4g}"
            remedy = inherited or "Use a simplex(time), stick_breaking(...) or (t == 1); or `weights = relative`."
            raise SpecError(Fault(cause, entry.span, remedy))
    elif entry.form != "first_capture" and (most := entering.sum(axis=2).max()) > 1 + SLACK:
        cause = f"the chances of entering on one occasion can sum to {most:.4g}, more than 1"
        raise SpecError(Fault(cause, entry.span, inherited or "Use `entry dirichlet` with a simplex(state)."))
    elif entry.form == "first_capture":
        sites = skeleton.needs.sites
        slots = [slot for i, site in enumerate(sites) if site.kind == "entry" for slot in skeleton.uses[i].slots]
        for code in {a.code for a in entry.arrivals} - {a.code for a in entry.arrivals if a.weight is None}:
            own = [code is None or skeleton.graph.codes[slot.code] == code for slot in slots]
            totals = entering[:, :, own].sum(axis=2)
            for total in totals[abs(totals - 1) > 1e-6][:1]:
                cause = f"the shares of the starting states must sum to 1, but can sum to {total:.4g}"
                raise SpecError(Fault(cause, entry.span, "Give one of them the weight `rest`, or use a simplex."))


def _refusal(
    skeleton: Skeleton, frame: Frame, values: Values, cause: str, profile: int, time: int, site: int, slot: int
) -> SpecError:
    def at(array: Floats) -> float:
        return float(array[tuple(min(i, n - 1) for i, n in zip((profile, time, slot), array.shape, strict=True))])

    shown = [
        f"{key} = {at(numeric.take(values[leaf.name], frame.lookups[site][key])):.4g}"
        if isinstance(leaf, Param)
        else f"{key} = {at(frame.known[site][key]):.4g}"
        for key, leaf in leaves(skeleton.needs.sites[site].expr).items()
    ]
    cause += f", on occasion {time + 1}" + (f" with {', '.join(shown)}" if shown else "")
    remedy = "Put covariates in a parameter's formula, and use a simplex for weights that share one source."
    return SpecError(Fault(cause, skeleton.needs.sites[site].span, remedy))


def _check_bounds(skeleton: Skeleton, frame: Frame, values: Values, name: str) -> None:
    low, high, value = np.broadcast_arrays(*numeric.bounds(skeleton, frame, values, name), values[name])
    for at in map(tuple, np.argwhere(~((low - SLACK <= value) & (value <= high + SLACK)))[:1]):
        cause = f"{name} can be {value[at]:.4g} where its bounds are {low[at]:.4g} and {high[at]:.4g}"
        remedy = "The bounds must be in order, and a value that it is given must lie between them."
        raise SpecError(Fault(cause, skeleton.cells[name].parameter.span, remedy))


def _check_ties(skeleton: Skeleton, frame: Frame, values: Values, name: str, draws: int) -> None:
    """A tie is kept on the link scale. That makes cells equal unless their simplexes or bounds differ."""
    rules, cells = skeleton.rules[name], skeleton.cells[name]
    ties = [c for c, _ in rules.chosen if isinstance(c.value, Param) and c.value.name == name]
    if not ties:
        return
    # What mixes a number of the animal with an axis is worked out on each edge, and knows nothing of a tie.
    known = skeleton.covariates
    for factor in (factor for factor in known.formulas[name].factors if not factor.categorical):
        if known.numeric.intersection(variables(factor.expr)) - {*cells.axes}:
            for axis in known.axes(factor.expr) & cells.coordinates.keys():
                if (cells.coordinates[axis] != cells.coordinates[axis][rules.root]).any():
                    levels = "occasions" if axis == "time" else f"levels of {axis}"
                    cause = (
                        f"{name} depends on {factor.label}, which changes with {axis}, so its {levels} cannot be tied"
                    )
                    remedy = (
                        "Pool them in its formula, as in factor(min(t, 5)); or write a product with `:`, as in w:rain."
                    )
                    raise SpecError(Fault(cause, ties[0].span, remedy))
    if cells.parameter.shared:
        return
    if cells.parameter.type not in ("simplex", "between") and (rules.borrowed < 0).all():
        return
    cell, value = np.broadcast_arrays(frame.spreads[name].cell, values[name])
    by_cell = np.zeros(len(cells))
    by_cell[cell[::draws]] = value[::draws]
    for wrong in np.flatnonzero(rules.exists & (abs(by_cell - by_cell[rules.root]) > SLACK))[:1]:
        tie = next((c for c, chosen in rules.chosen if chosen[wrong] and c in ties), ties[0])
        cause = f"{show(tie.target)} cannot be held equal to {show(tie.value)}: "
        if rules.borrowed[wrong] >= 0:
            cause += "that takes its value from another parameter"
            raise SpecError(Fault(cause, tie.span, "Tie both to the other parameter directly."))
        cause += "they are in simplexes whose other cells differ" if cells.parameter.axis else "their bounds differ"
        remedy = "Tie the other cells too, or write one parameter on both edges."
        raise SpecError(Fault(cause, tie.span, remedy if cells.parameter.axis else f"Add `{name} = shared`."))
