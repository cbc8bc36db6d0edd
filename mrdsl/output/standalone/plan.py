"""What every part of a standalone file is written from: the problem, and a Python name for all that the user named."""

import builtins
import keyword
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mrdsl.arrays import Tensor
from mrdsl.bind.layout import Layout
from mrdsl.bind.problem import Problem
from mrdsl.bind.structure.states import UNMARKED, State, Structure
from mrdsl.data.timeline import Timeline
from mrdsl.emit.python import comment, text
from mrdsl.errors import Fault, Span, SpecError
from mrdsl.language.ir.derived import tallies

WIDTH = 120
_ARRAYS = {"jax": "jnp", "pymc": "pt", "": "np"}
# What the file defines for itself, at its top level or in a function that also holds the user's names.
_TAKEN = """
    Path product jax jnp np az pm pt ravel_pytree softmax expit logit gammaln minimize S T CODE CODES STATES LABELS
    START POOL NODES NODE_WEIGHTS COUNTED table histories count share group members n row first last lost looked
    recorded never_seen anything unmarked caught occasion interval sessions opening closing session_of dt dt_before
    deviate in_groups labels parameters matrix after product_before stick_breaking on_occasions matrices times
    chance_of over_nodes forward chance_of_history chance_of_detection caught_in_session log_likelihood present entering
    arriving first_arriving expected report sizes natural priors main inclusion transitions observations arrivals
    entry move look free size model v low high eta beta odds time session state to code age cohort first_code steps
"""


def unwritable(what: str, span: Span | None, remedy: str = "") -> SpecError:
    remedy = remedy or "Compile it without --standalone."
    return SpecError(Fault(f"a standalone file cannot have {what}", span, remedy))


@dataclass(frozen=True, eq=False)
class Script:
    problem: Problem
    backend: str  # "" for the model alone in NumPy, by which the file is checked
    _names: dict[tuple[str, object], str] = field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        return self.problem.layout

    @property
    def structure(self) -> Structure:
        return self.layout.skeleton.structure

    @property
    def time(self) -> Timeline:
        return self.layout.covariates.time

    @property
    def xp(self) -> str:
        return _ARRAYS[self.backend]

    @property
    def enters(self) -> bool:
        return self.layout.likelihood != "first_capture"

    @property
    def grouped(self) -> bool:
        """Whether anything is counted apart by group."""
        return bool(self.layout.groups) and (self.enters or bool(self.layout.counting or tallies(self.layout.graph)))

    @property
    def moves(self) -> bool:
        return self.time.sessions > 1 and (bool(self.layout.graph.steps) or len(self.states) > self.base_count)

    @property
    def then(self) -> bool:
        """Whether being recorded can change an animal's state."""
        look = self.structure.chain.look
        return bool(((look.source != look.target) & (look.source < len(self.states))).any())

    @cached_property
    def v(self) -> str:
        """Code for the parameters: the free values themselves, where each is one of those."""
        plain = all(not own.axes and not own.parameter.bounds for own in self.layout.skeleton.cells.values())
        simple = all(
            len(own.places) == 1 and own.own_cells is not None and not own.random
            for own in self.layout.designs.values()
        )
        return "free" if plain and simple else "v"

    @property
    def base_count(self) -> int:
        return len({state.name for state in self.structure.states})

    def name(self, kind: str, key: object, words: str | None = None) -> str:
        """Of ASCII letters, digits and _ alone, and like no other."""
        if (kind, key) not in self._names:
            name = re.sub(r"[^A-Za-z0-9]+", "_", str(key) if words is None else words).strip("_")
            name = name if name[:1].isalpha() else f"{kind}_{name}".rstrip("_")
            name = name.upper() if kind in ("state", "constant") else name
            taken = {*_TAKEN.split(), *keyword.kwlist, *dir(builtins), *self._names.values()}
            while name in taken:
                name += "_"
            self._names[kind, key] = name
        return self._names[kind, key]

    @cached_property
    def states(self) -> list[str]:
        """The constant for each state of the chain. Ages and cohorts make several of one of the spec's."""
        every = self.structure.states

        def words(state: State) -> str:
            copies = [other for other in every if other.name == state.name]
            age = f"_age_{state.age}" if len({other.age for other in copies}) > 1 else ""
            return state.name + age + (f"_marked_{state.marked}" if state.marked != UNMARKED else "")

        return [self.name("state", state, words(state)) for state in every]

    def state_index(self, place: int) -> str:
        """Code for a level of the axis `state` or `to`, which are the spec's states."""
        own = [i for i, base in enumerate(self.structure.chain.base[:-1]) if base == place]
        return self.states[place] if own == [place] else str(place)

    def code_index(self, place: int) -> str:
        return f"CODE[{text(self.layout.graph.codes[place])}]"

    def edge_index(self, axis: str, place: int) -> str:
        if axis == "code":
            return self.code_index(place)
        return self.state_index(place) if axis in ("state", "to") else str(place)


def cited(span: Span, words: str | None = None) -> str:
    file = span.file.replace("\\", "/").rpartition("/")[2]
    return comment(f"{file}:{span.line}: {span.text.partition(' #')[0] if words is None else words}")


def number(value: Any) -> str:
    value = float(value)
    return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)


def nested(array: Tensor) -> str:
    array = np.asarray(array)
    return f"[{', '.join(map(nested, array))}]" if array.ndim else number(array)


def assigned(name: str, array: Tensor, remarks: Iterable[str] = ()) -> str:
    """A statement. An array that is long, or that has a remark for each row, gets a line for each."""
    remarks, short = list(remarks), f"{name} = np.array({nested(array)})"
    if np.ndim(array) < 2 or (len(short) <= WIDTH and not remarks):
        return short
    ends = [f"  {comment(remark)}" for remark in remarks] or [""] * len(array)
    return "\n".join(
        [f"{name} = np.array([", *(f"    {nested(r)},{end}" for r, end in zip(array, ends, strict=True)), "])"]
    )


def beside(code: str, remark: str) -> list[str]:
    """A line with its comment, which goes above it if both do not fit."""
    return [f"{code}  {remark}"] if len(code) + len(remark) + 6 <= WIDTH else [remark, code]


def dictionary(before: str, items: Iterable[tuple[str, str]]) -> list[str]:
    """From each key and the code of its value: one line if that fits, and otherwise a line for each."""
    pairs = [f"{text(key)}: {code}" for key, code in items]
    line = f"{before} {{{', '.join(pairs)}}}"
    return [line] if len(line) < WIDTH - 4 else [f"{before} {{", *(f"    {pair}," for pair in pairs), "}"]


def function(header: str, docstring: str, body: Iterable[str]) -> str:
    lines = [f'"""{docstring}"""', *body]
    return "\n".join([f"def {header}:", *(f"    {line}" if line else "" for line in lines)])
