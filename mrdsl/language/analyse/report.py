"""Collects faults, so that one run reports all that it can."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import NoReturn

from mrdsl.errors import Fault, Span, SpecError, listing, nearest
from mrdsl.language.syntax import limits
from mrdsl.language.syntax.tree import Node


def refuse(cause: str, place: Node | Span | None, remedy: str = "") -> NoReturn:
    raise SpecError(Fault(cause, place.span if isinstance(place, Node) else place, remedy))


def guess(name: str, known: Iterable[str]) -> str:
    """The nearest known name as a remedy, or nothing where none is near."""
    remedy = nearest(name, known)
    return remedy if remedy.startswith("Did") else ""


def first_given(earlier: Node | Span) -> str:
    span = earlier.span if isinstance(earlier, Node) else earlier
    return f"{span.file}:{span.line}"


class Vanished(SpecError):
    """Something is named that a later layer took away. A statement from before that layer is dropped in silence."""

    def __init__(self, fault: Fault, layer: float) -> None:
        super().__init__(fault)
        self.layer = layer


class FaultReport:
    def __init__(self, files: Iterable[str]) -> None:
        self.files = list(files)
        self.faults: dict[tuple[Span | str, str], Fault] = {}
        self.lost: set[str] = set()  # names whose definitions are broken: to miss them again would be noise
        self.notes: list[str] = []  # what is legal, but probably not meant
        self.complete = True  # whether every edge is known, without which the graph as a whole cannot be judged

    def keep(self, *faults: Fault) -> None:
        for fault in faults:
            # A line with a set in it has the same fault for each member: the first stands for all.
            self.faults.setdefault((fault.span or fault.cause, fault.cause[:12]), fault)

    def add(self, cause: str, place: Node | Span | None, remedy: str = "") -> None:
        self.keep(Fault(cause, place.span if isinstance(place, Node) else place, remedy))

    @contextmanager
    def catching(self) -> Iterator[None]:
        try:
            yield
        except SpecError as error:
            self.keep(*error.faults)

    def unknown(self, what: str, node: Node, known: Iterable[str], name: str = "") -> SpecError:
        name = name or node.text
        if name in self.lost:
            return SpecError()
        known = list(known) if len(self.faults) <= limits.FAULTS else []
        return SpecError(Fault(f"there is no {what} named '{name}'", node.span, nearest(name, known)))

    def raise_any(self) -> None:
        def position(fault: Fault) -> tuple[int, int, int]:
            span = fault.span or Span("")
            return self.files.index(span.file) if span.file in self.files else len(self.files), span.line, span.column

        faults = sorted(self.faults.values(), key=position)
        if len(faults) > limits.FAULTS:
            faults[limits.FAULTS :] = [Fault("there are more errors than these", None, "Mend these, and check again.")]
        if faults:
            raise SpecError(*faults)


def in_order(needs: Mapping[str, Iterable[str]]) -> tuple[list[str], list[list[str]]]:
    """The names, each after those that it needs and otherwise as given; and the circles that prevent it."""
    done: dict[str, None] = {}
    circles: list[list[str]] = []
    for first in needs:
        path = {} if first in done else {first: iter(dict.fromkeys(needs[first]))}
        while path:
            name = next(reversed(path))
            following = next((other for other in path[name] if other in needs and other not in done), None)
            if following is None:
                done[path.popitem()[0]] = None
            elif following not in path:
                path[following] = iter(dict.fromkeys(needs[following]))
            elif len(circles) <= limits.FAULTS:
                circles.append(list(path)[list(path).index(following) :])
    return list(done), circles


def circular(circle: list[str]) -> str:
    through = f", through {listing(circle[1:])}" if circle[1:] else ""
    return f"'{circle[0]}' is defined in terms of itself{through}"
