"""A fitted layout, carried to other values of its covariates or to other animals. Its theta keeps its meaning."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mrdsl.arrays import Floats, Ints
from mrdsl.bind.layout import Layout
from mrdsl.bind.parameters.design import Design
from mrdsl.bind.parameters.frame import Skeleton
from mrdsl.bind.parameters.terms import DesignColumn, TermColumns
from mrdsl.bind.parameters.theta import Role
from mrdsl.data.records import Column
from mrdsl.errors import Fault, MrdslError
from mrdsl.language.ir.expressions import SESSION, variables

_BY_VALUES = "Give the true values as numbers instead."


def at_values(layout: Layout, values: Mapping[str, float]) -> Layout:
    """With each of these columns at one value, for every animal and on every occasion."""
    numbers = {
        name: np.full_like(own, values[name]) if name in values else own for name, own in layout.classes.numbers.items()
    }
    classes, known = replace(layout.classes, numbers=numbers), layout.covariates.by_occasion
    columns = {name: Column(None, np.full(layout.occasions, float(values[name]))) for name in values if name in known}
    if not columns:
        return layout.varied(classes=classes)
    skeleton = replace(layout.skeleton, covariates=replace(layout.covariates, by_occasion=known | columns))
    designs = dict(layout.designs)
    for name, design in layout.designs.items():
        if design.applies.any() and any(columns.keys() & variables(own.expr) for own in design.formula.factors):
            designs[name] = _redesigned(layout, skeleton, name)
    return layout.varied(classes=classes, skeleton=skeleton, designs=designs)


def _redesigned(layout: Layout, skeleton: Skeleton, name: str) -> Design:
    """NaN at a cell for which the data cannot speak: its level is new, or the column was aliased with another."""
    design, root = layout.designs[name], layout.skeleton.rules[name].root
    active = np.unique(root[design.applies])
    row = np.minimum(np.searchsorted(active, root), len(active) - 1)
    terms, ones = [()] * design.formula.intercept + list(design.formula.terms), np.ones(len(layout.classes))
    old, new = (TermColumns(own, own.cells[name], active, layout.classes, ones) for own in (layout.skeleton, skeleton))
    before, after = (
        {str(column.coefficient): column for term in terms for column in own.candidates(term)} for own in (old, new)
    )
    keys, every = [(), *design.covariates], before | after

    def matrix(columns: Mapping[str, DesignColumn], labels: list[str]) -> Floats:
        found = [columns[label].values if label in columns else np.zeros(len(active)) for label in labels]
        return np.reshape(found, (len(labels), len(active))).T

    unknown = np.zeros(len(active), dtype=bool)
    for key in {column.covariate for column in every.values()}:
        labels = [label for label, column in every.items() if column.covariate == key]
        sizes = np.maximum(abs(matrix(before, labels)).max(axis=0), 1e-12)
        data, wanted = matrix(before, labels) / sizes, matrix(after, labels) / sizes
        left = wanted - wanted @ np.linalg.pinv(data, rtol=1e-11) @ data
        unknown |= np.linalg.norm(left, axis=1) > 1e-6 * np.linalg.norm(wanted, axis=1)
    labels = [*map(str, design.coefficients)]
    stacked = np.array([matrix(after, labels) * [before[own].covariate == key for own in labels] for key in keys])
    matrices = design.matrices if design.own_cells is not None else (stacked @ design.to_user)[:, row]
    matrices = np.where(design.applies[:, None], np.where(unknown[row, None], np.nan, matrices), 0)
    random = tuple(
        own._replace(multiplier=design.applies * new.at_active(own.term.slope)[row])
        if own.term.slope and not own.of_animals
        else own
        for own in design.random
    )
    return replace(design, matrices=matrices, random=random)


def grafted(fitted: Layout, other: Layout) -> Layout:
    """`other`, the layout of other data, with the fit's designs. Theta is the fit's, but for the numbers unseen."""
    designs = {}
    for name, design in fitted.designs.items():
        cell = _fitted_cells(fitted, other, name)
        random = tuple(
            own._replace(effect_of_cell=own.effect_of_cell[cell], multiplier=own.multiplier[cell])
            for own in design.random
        )
        designs[name] = replace(design, matrices=design.matrices[:, cell], applies=design.applies[cell], random=random)
    kept, unseen = np.flatnonzero(fitted.roles != Role.UNSEEN), other.places(Role.UNSEEN)
    counting = other.counting
    if counting and counting.unseen is not None and unseen.size:
        counting = counting._replace(unseen=np.where(counting.unseen < 0, -1, counting.unseen + len(kept) - unseen[0]))
    roles = np.r_[fitted.roles[kept], other.roles[unseen]]
    owners = (*(fitted.owners[i] for i in kept), *(other.owners[i] for i in unseen))
    changes = {"roles": roles, "owners": owners, "deviates": fitted.deviates, "counting": counting}
    layout = replace(other, designs=designs, memo={}, **changes)  # type: ignore[arg-type]
    if fitted.profiles is not None:
        _check_same_bounds(fitted, other)
    return layout


def _check_same_bounds(fitted: Layout, other: Layout) -> None:
    if fitted.fingerprint != other.fingerprint or fitted.classes.numbers:
        cause = "a shared parameter's bounds come from all the animals of its fit, so it holds for no other design"
        raise MrdslError(Fault(cause, None, _BY_VALUES))


def _fitted_cells(fitted: Layout, other: Layout, name: str) -> Ints:
    """For each cell of a parameter in `other`, the one that it is in the fit."""
    ours, theirs = fitted.skeleton.cells[name], other.skeleton.cells[name]
    if ours.axes != theirs.axes or fitted.covariates.numeric != other.covariates.numeric:
        cause = f"these data give {name} other columns than the fit had, or have text where it had numbers"
        raise MrdslError(Fault(cause, None, "Give them the columns of the data that were fitted."))
    if {"time", SESSION, "cohort"} & {*ours.axes} and not _same_occasions(fitted, other):
        cause = f"the fit's {name} belongs to its own occasions, with their intervals and covariates, and these differ"
        raise MrdslError(Fault(cause, None, f"Use those of the fit; or see fit.predict. {_BY_VALUES}"))
    known = {ours.label(cell, fitted.covariates): cell for cell in np.flatnonzero(fitted.reach.touched[name])}
    labels = [theirs.label(cell, other.covariates) for cell in range(len(theirs))]
    found = np.array([known.get(label, -1) for label in labels])
    for cell in np.flatnonzero((found < 0) & other.reach.touched[name] & other.skeleton.rules[name].free)[:1]:
        raise MrdslError(Fault(f"this needs {labels[cell]}, which the fit does not have", None, _BY_VALUES))
    return np.maximum(found, 0)


def _same_occasions(fitted: Layout, other: Layout) -> bool:
    ours, theirs = fitted.covariates, other.covariates
    if ours.time.labels and theirs.time.labels and ours.time.labels != theirs.time.labels:
        return False
    return np.array_equal(ours.time.following, theirs.time.following) and all(
        list(column.words()) == list(theirs.by_occasion[name].words()) for name, column in ours.by_occasion.items()
    )
