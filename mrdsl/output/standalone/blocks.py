"""The free values of a model, in named blocks: one for each prior. JAX gives each a link, and PyMC its prior."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from mrdsl.arrays import Floats, Ints
from mrdsl.bind.centre import central
from mrdsl.bind.layout import UNSEEN, Layout
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.priors import Law, Variate, resolve_priors
from mrdsl.emit.python import comment, text
from mrdsl.errors import listing
from mrdsl.language.ir.links import LINKS
from mrdsl.output.standalone.plan import Script, beside, dictionary, function, nested, number

_ARGUMENTS = {
    "StudentT": ("nu", "mu", "sigma"),
    "HalfStudentT": ("nu", "sigma"),
    "LogitNormal": ("mu", "sigma"),
    "Gamma": ("alpha", "beta"),
}


class FreeValues(NamedTuple):
    name: str
    variate: Variate
    is_result: bool = False  # its values are rows of the result, in their order

    @property
    def code(self) -> str:
        return f"free[{text(self.name)}]"

    @property
    def is_simplex(self) -> bool:
        return self.variate.law.distribution == "Dirichlet"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size for size in self.variate.places.shape if size > 1)

    def at(self, drawn: Floats) -> Floats:
        """Its value, from what `unmixed` gives."""
        linked, (low, high) = self.linked(drawn), self.variate.bounds
        if self.is_simplex:
            return softmax(np.insert(linked, 0, 0, axis=-1), axis=-1)
        if self.variate.link in LINKS:
            return low + (high - low) * LINKS[self.variate.link].natural(linked)
        return np.exp(linked) if self.variate.link == "positive" else linked

    def linked(self, drawn: Floats) -> Floats:
        if not self.is_simplex:
            return drawn[self.variate.places].reshape(self.shape)
        shared = np.log(self.variate.cells_in_member)  # type: ignore[arg-type]
        odds = drawn[self.variate.places[:, 1:]] + shared[:, 1:] - shared[:, :1]
        return odds[0] if len(odds) == 1 else odds


def safe(name: str) -> str:
    """PyMC and NetCDF read : and / as parts of a path."""
    return name.replace(":", "*").replace("/", "÷")


def natural_code(xp: str, link: str, eta: str) -> str:
    lasting = f"{xp}.exp(-{xp}.exp({eta}))"
    return {"logit": f"expit({eta})", "loglog": lasting, "cloglog": f"(1 - {lasting})"}[link]


def unmixed(layout: Layout, theta: Floats) -> Floats:
    """Theta, with the entries that the priors are on."""
    drawn = theta.copy()
    for name, matrix in resolve_priors(layout).mixing.items():
        drawn[layout.designs[name].places] = np.linalg.solve(matrix, theta[layout.designs[name].places])
    return drawn


def _is_whole(layout: Layout, variate: Variate) -> bool:
    """Whether its values are all the cells of its parameter, each once and in order."""
    name = variate.parameter
    touched, design = np.flatnonzero(layout.reach.touched[name]), layout.designs[name]
    if variate.part or design.own_cells is None or layout.graph.parameter(name).bounds:
        return False
    if variate.law.distribution != "Dirichlet":
        return len(variate.places) == len(touched) and np.array_equal(design.own_cells, touched)
    return variate.places.shape == (1, len(touched)) and np.array_equal(design.own_cells, touched[1:])


def find_blocks(plan: Script) -> list[FreeValues]:
    layout, blocks = plan.layout, []
    variates = resolve_priors(layout).variates
    sizes, met = Counter((own.parameter, own.part) for own in variates), Counter[tuple[str, str]]()
    for own in variates:
        key = own.parameter, own.part
        met[key] += 1
        if _is_whole(layout, own) or own.part.startswith("sd_"):
            blocks.append(FreeValues(safe(".".join(filter(None, key))), own, True))
        else:
            part = f"{own.part}.drawn" if own.part else "free"
            name = f"{own.parameter}.{part}{met[key] if sizes[key] > 1 else ''}"
            blocks.append(FreeValues(safe(name), own))
    for name, deviates in ((name, own) for name, own in layout.deviates.items() if own.places):
        places = np.array([*deviates.places.values()])
        blocks.append(
            FreeValues(safe(name), Variate(name.partition(".")[0], "z", Law("Normal", (0, 1), True), (), places))
        )
    if (unseen := layout.places(Role.UNSEEN)).size and plan.backend == "jax":
        blocks.append(
            FreeValues(UNSEEN, Variate(UNSEEN, "", Law("", ()), ("the animals never seen",), unseen, "positive"))
        )
    return blocks


def places_of(block: FreeValues) -> Ints:
    return block.variate.places.ravel()


def _what(block: FreeValues) -> str:
    labels = block.variate.labels
    return f"a simplex for each of {listing(labels, 2)}" if block.is_simplex and len(labels) > 1 else listing(labels, 3)


def links(plan: Script, blocks: list[FreeValues]) -> str:
    """For JAX."""
    drawn = unmixed(plan.layout, central(plan.problem))
    remarks = [comment(f"{block.name} is {_what(block)}") for block in blocks if not block.is_result]
    body = [*remarks, *dictionary("return", ((block.name, _natural(block)) for block in blocks))]
    natural = function("natural(theta)", "The free values, from the scale on which they are searched.", body)
    start = dictionary("START =", ((block.name, _filled(block.linked(drawn).round(1) + 0.0)) for block in blocks))
    return "\n".join([natural, "", "", *start])


def _natural(block: FreeValues) -> str:
    code, (low, high) = f"theta[{text(block.name)}]", block.variate.bounds
    if block.is_simplex:
        return f"softmax(jnp.insert({code}, 0, 0, axis=-1))"
    if block.variate.link == "logit":
        return f"expit({code})" if (low, high) == (0, 1) else f"{number(low)} + {number(high - low)} * expit({code})"
    if block.variate.link in LINKS:
        return natural_code("jnp", block.variate.link, code)
    return f"jnp.exp({code})" if block.variate.link == "positive" else code


def _filled(values: Floats) -> str:
    if np.ptp(values) > 0:
        return f"np.array({nested(values)}, dtype=float)"
    return f"np.full({values.shape}, {float(values.flat[0])})" if values.ndim else str(float(values))


def _prior(block: FreeValues) -> str:
    law = block.variate.law
    arguments = [number(value) for value in law.arguments]
    if block.is_simplex:
        alike = len(law.arguments) == 1
        arguments = [
            f"np.full({block.shape}, {law.arguments[0] + 0.0})" if alike else f"np.array({nested(law.arguments)})"
        ]
    elif names := _ARGUMENTS.get(law.distribution):
        arguments = [f"{name}={value}" for name, value in zip(names, arguments, strict=True)]
    if law.distribution == "LogitNormal":
        arguments.append("default_transform=pm.distributions.transforms.logodds")
    if block.shape:
        arguments.append(f"dims={text(f'{block.name}_cell')}" if block.is_result else f"shape={block.shape}")
    return f"pm.{law.distribution}({', '.join([text(block.name), *arguments])})"


def priors(plan: Script, blocks: list[FreeValues]) -> str:
    """For PyMC."""
    body = ["free = {}"]
    for block in blocks:
        remarks = ["" if block.is_result else _what(block), "" if block.variate.law.written else "mrdsl's default"]
        remarks += [block.variate.remark] * (not block.variate.remark.startswith("for ") or bool(block.variate.part))
        line, remark = f"{block.code} = {_prior(block)}", "; ".join(filter(None, remarks))
        body += beside(line, comment(remark)) if remark else [line]
    code = function(
        "priors()", "The free values, as random variables of the model that is open.", [*body, "return free"]
    )
    if start := list(starts(plan, blocks)):
        why = "# Where the chains start. At even odds a pool would empty at once, and a chain can stay on that peak."
        code += "\n".join(["", "", "", why, *dictionary("START =", start)])
    return code


def starts(plan: Script, blocks: list[FreeValues]) -> Iterator[tuple[str, str]]:
    """Of the blocks that do not start at the centres of their priors."""
    drawn = unmixed(plan.layout, central(plan.problem) * (plan.layout.roles == Role.COEFFICIENT))
    for block in (own for own in blocks if abs(own.linked(drawn)).max() > 1e-9 and not own.variate.law.written):
        value = np.asarray(block.at(drawn).round(4))
        if block.is_simplex:
            value = value.reshape(-1, value.shape[-1])[0]
            value[0] = round(1 - value[1:].sum(), 4)
        yield block.name, f"np.full({block.shape}, {nested(value)})" if block.is_simplex else _filled(value)
