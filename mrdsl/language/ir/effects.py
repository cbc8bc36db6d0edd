"""Where each random effect takes its standard normal deviates from."""

from collections.abc import Iterable
from typing import NamedTuple

from mrdsl.language.ir.graph import Parameter


class Origin(NamedTuple):
    """Each is the name of a set of deviates, as phi.z_time."""

    own: str  # another parameter's, if the effect is shared
    lead: str | None = None  # of the first of a correlated pair, if this is the second


def origins(parameters: Iterable[Parameter]) -> dict[tuple[str, str], Origin]:
    """By the names of the parameter and the term."""
    found: dict[tuple[str, str], Origin] = {}
    firsts: dict[object, str] = {}
    for parameter in parameters:
        for term in parameter.formula.random:
            own = f"{parameter.name}.z_{term.name}"
            first = firsts.setdefault((term.bond, term.kind), own) if term.bond in ("shared", "correlated") else own
            if term.bond == "intercept":
                first = f"{parameter.name}.z_{':'.join(term.groups)}"
            origin = Origin(first) if term.bond == "shared" or first == own else Origin(own, first)
            found[parameter.name, term.name] = origin
    return found
