"""The syntax tree: what was written, and where."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

from mrdsl.errors import Fault, Span

Kind = Literal["name", "number", "word", "string", "negate", "binary", "call", "select", "option"]


@dataclass(frozen=True, eq=False)
class Node:
    """A piece of an expression. A `select` holds its target and then its options; an `option` holds its values."""

    kind: Kind
    text: str  # a leaf's own text; else the operator, the function or the option's name
    children: tuple["Node", ...]
    span: Span
    written: str
    layer: int  # 0 in the spec that extends no other, and higher in each one that builds on it, then in each change
    start: int = 0  # in its statement
    depth: int = 1

    @property
    def is_label(self) -> bool:
        return self.kind in ("name", "number", "word", "string")

    @property
    def positional(self) -> tuple["Node", ...]:
        return tuple(child for child in self.children if child.kind != "option")

    @property
    def options(self) -> tuple["Node", ...]:
        return tuple(child for child in self.children if child.kind == "option")

    def is_name(self, *names: str) -> bool:
        return self.kind == "name" and self.text in names

    def is_binary(self, *operators: str) -> bool:
        return self.kind == "binary" and self.text in operators

    def terms(self) -> list["Node"]:
        """Of a sum; or itself alone."""
        return [term for side in self.children for term in side.terms()] if self.is_binary("+") else [self]

    def walk(self) -> Iterator["Node"]:
        stack = [self]
        while stack:
            node = stack.pop()
            yield node
            stack.extend(reversed(node.children))

    def mentions(self) -> list[str]:
        """The names and functions inside it."""
        return [node.text for node in self.walk() if node.kind in ("name", "call")]


Nodes = tuple[Node, ...]


@dataclass(frozen=True)
class Title:
    name: Node
    parent: Node | None


@dataclass(frozen=True)
class Let:
    name: Node
    arguments: Nodes
    body: Node


@dataclass(frozen=True)
class StateLine:
    name: Node | None  # of a set
    members: Nodes


@dataclass(frozen=True)
class Declaration:
    names: Nodes
    type: Node | None
    formula: Node | None


@dataclass(frozen=True, eq=False)
class EdgeLine:
    """A line of `transitions`, `observations` or `entry`."""

    left: Nodes
    right: Nodes  # empty where there is no arrow
    weight: Node | None
    then: Node | None
    span: Span

    @property
    def layer(self) -> int:
        return self.left[0].layer


@dataclass(frozen=True)
class Equation:
    """A constraint or a derived quantity."""

    left: Node
    right: Node


@dataclass(frozen=True)
class PriorLine:
    targets: Nodes
    distribution: Node


@dataclass(frozen=True, eq=False)
class SpecBlock:
    keyword: Node
    name: Node | None
    options: Nodes
    lines: list[Any] = field(default_factory=list)


@dataclass(eq=False)
class Spec:
    """One file. Its broken statements are left out, and are in `faults`."""

    titles: list[Title] = field(default_factory=list)
    lets: list[Let] = field(default_factory=list)
    blocks: list[SpecBlock] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    lost: set[str] = field(default_factory=set)  # the names that broken statements may have defined
    needs_sessions: bool = False
    intact: bool = True  # whether its blocks and states could all be made out

    def named(self, keyword: str) -> list[SpecBlock]:
        return [block for block in self.blocks if block.keyword.text == keyword]

    def lines(self, keyword: str) -> list[Any]:
        return [line for block in self.named(keyword) for line in block.lines]
