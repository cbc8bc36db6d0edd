"""The random variables of a model, and its parameters under their own names and dimensions."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mrdsl.arrays import Floats, Tensor
from mrdsl.bind.derive.rows import level_of
from mrdsl.bind.layout import Layout
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.priors import Law, Variate, resolve_priors
from mrdsl.inference.labelled import dimension
from mrdsl.language.ir.links import SHARPNESS

_ARGUMENTS = {
    "Uniform": ("lower", "upper"),
    "Beta": ("alpha", "beta"),
    "Normal": ("mu", "sigma"),
    "LogitNormal": ("mu", "sigma"),
    "LogNormal": ("mu", "sigma"),
    "HalfNormal": ("sigma",),
    "StudentT": ("nu", "mu", "sigma"),
    "HalfStudentT": ("nu", "sigma"),
    "Gamma": ("alpha", "beta"),
    "Exponential": ("lam",),
}


class Setting(NamedTuple):
    """Of the indicators."""

    log_prior: float
    theta: Tensor


def indicator_settings(layout: Layout) -> list[tuple[Floats, float]]:
    """Every setting that the prior allows, and its prior probability."""
    chance = np.zeros(len(layout.roles))
    for variate in resolve_priors(layout).variates:
        if variate.law.distribution == "Bernoulli":
            chance[variate.places] = variate.law.arguments[0]
    chance = chance[layout.places(Role.SWITCH)]
    settings = [np.array(setting) for setting in itertools.product((0.0, 1.0), repeat=len(chance))]
    return [(s, prior) for s in settings if (prior := float(np.where(s, chance, 1 - chance).prod())) > 0]


def declare_priors(layout: Layout, setting: Floats | None) -> list[Setting]:
    """Add the random variables to the model that is open, and give theta for each setting of the indicators."""
    priors, model = resolve_priors(layout), pm.modelcontext(None)
    model.add_coord("time", np.arange(1, layout.occasions + 1))
    places, values = [], []
    for variate in priors.variates:
        if variate.law.distribution == "Dirichlet":
            places.append(variate.places[:, 1:].ravel())
            values.append(_dirichlet(variate, _free_name(variate, model)))
        elif variate.law.distribution != "Bernoulli":
            places.append(variate.places)
            values.append(_linked(variate, _variable(variate, layout, model)))
    for name, deviates in ((name, own) for name, own in layout.deviates.items() if own.places):
        places.append(np.array([*deviates.places.values()]))
        model.add_coord(f"{_safe(name)}_level", np.arange(1, len(places[-1]) + 1))
        values.append(pm.Normal(_safe(name), dims=f"{_safe(name)}_level"))
    given = np.concatenate([np.zeros(0, dtype=int), *places])
    # The last value, 0, serves the entries that are not sampled.
    order = np.full(len(layout.roles), len(given))
    order[given] = np.arange(len(given))
    theta = pt.concatenate([*values, pt.as_tensor(np.zeros(1))])[order]
    for name, matrix in priors.mixing.items():
        own = layout.designs[name].places
        theta = pt.set_subtensor(theta[own], pt.dot(matrix, theta[own]))
    switches = np.eye(len(layout.roles))[layout.places(Role.SWITCH)]
    settings = indicator_settings(layout) if setting is None else [(setting, 1.0)]
    return [Setting(float(np.log(prior)), theta + on @ switches if on.size else theta) for on, prior in settings]


def _safe(name: str) -> str:
    return name.replace(":", "*").replace("/", "÷")


def _free_name(variate: Variate, model: pm.Model) -> str:
    name = _safe(f"{variate.parameter}.{variate.part or 'free'}")
    return next(n for n in (name + str(i or "") for i in itertools.count()) if n not in model.named_vars)


def _distribution(name: str, law: Law, **shape: object) -> Tensor:
    arguments = dict(zip(_ARGUMENTS[law.distribution], map(np.float64, law.arguments), strict=True))
    if law.distribution == "LogitNormal":
        # PyMC gives it no transform, and NUTS would walk off (0, 1).
        shape["default_transform"] = pm.distributions.transforms.logodds
    return getattr(pm, law.distribution)(name, **arguments, **shape)


def _variable(variate: Variate, layout: Layout, model: pm.Model) -> Tensor:
    """Where the variates are a parameter's cells, all of them, they take its name and its dimensions."""
    name = variate.parameter
    touched, own = np.flatnonzero(layout.reach.touched[name]), layout.designs[name].own_cells
    whole = not variate.part and len(variate.places) == len(touched) and np.array_equal(own, touched)  # type: ignore[arg-type]
    if whole and not layout.graph.parameter(name).bounds:
        dims, where = _grid(layout, name, model)
        if (where >= 0).all():
            return _distribution(name, variate.law, dims=dims).ravel()
    name = _free_name(variate, model)
    if len(variate.places) == 1:
        return _distribution(name, variate.law)[None]
    model.add_coord(f"{name}_cell", variate.labels)
    return _distribution(name, variate.law, dims=f"{name}_cell")


def _linked(variate: Variate, value: Tensor) -> Tensor:
    if variate.link == "logit":
        low, high = map(np.float64, variate.bounds)
        return pt.log(value - low) - pt.log(high - value)
    if variate.link == "log":
        return pt.log(value) - pt.log1p(-(value**SHARPNESS)) / SHARPNESS
    if variate.link in ("cloglog", "loglog"):
        return pt.log(-(pt.log1p(-value) if variate.link == "cloglog" else pt.log(value)))
    return pt.log(value) if variate.link == "positive" else value


def _dirichlet(variate: Variate, name: str) -> Tensor:
    model = pm.modelcontext(None)
    model.add_coord(f"{name}_simplex", variate.labels)
    model.add_coord(f"{name}_member", np.arange(1, variate.places.shape[1] + 1))
    alphas = np.broadcast_to(np.array(variate.law.arguments, dtype=float), variate.places.shape)
    logs = pt.log(pm.Dirichlet(name, alphas, dims=(f"{name}_simplex", f"{name}_member")) / variate.cells_in_member)
    return (logs[:, 1:] - logs[:, :1]).ravel()


def _grid(layout: Layout, name: str, model: pm.Model) -> tuple[tuple[str, ...], Tensor]:
    """A parameter's dimensions, and the cell at each of their points; -1 where there is none."""
    cells, touched = layout.skeleton.cells[name], np.flatnonzero(layout.reach.touched[name])
    dims, points, shape = [], [], []
    for axis in cells.axes:
        present, point = np.unique(cells.coordinates[axis][touched], return_inverse=True)
        labels = [level_of(axis, layout.covariates.levels[axis][i]) for i in present]
        dims.append(dimension(name, axis, labels, model.coords, layout.designs))
        model.add_coord(dims[-1], labels)
        points.append(point)
        shape.append(len(present))
    where = np.full(shape, -1)
    where[tuple(points)] = touched if shape else touched[0]
    return tuple(dims), where


def name_parameters(layout: Layout, values: Mapping[str, Tensor]) -> None:
    """Add each parameter on its natural scale, NaN where it has no cell. Numeric covariates are at their means."""
    model = pm.modelcontext(None)
    for name, value in values.items():
        cells = layout.skeleton.cells[name]
        if name in model.named_vars or cells.parameter.type == "indicator" or not layout.reach.touched[name].any():
            continue
        dims, where = _grid(layout, name, model)
        at = np.unravel_index(np.unique(cells.index, return_index=True)[1][where], cells.index.shape)
        pm.Deterministic(name, pt.switch(where >= 0, value[at], np.float64(np.nan)), dims=dims)


def summed_out(settings: Sequence[Setting], log_likelihood: Callable[[Tensor], Tensor]) -> Tensor:
    if len(settings) == 1:
        return log_likelihood(settings[0].theta)
    terms = pt.stack([np.float64(setting.log_prior) + log_likelihood(setting.theta) for setting in settings])
    return terms.max() + pt.log(pt.exp(terms - terms.max()).sum())
