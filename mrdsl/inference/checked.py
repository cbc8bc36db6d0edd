"""A spec that has been checked, with the code and the layouts that have been made from it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from types import ModuleType
from typing import Any, Self

from mrdsl.bind.binder import Binder
from mrdsl.bind.derive.listing import derived_notes
from mrdsl.bind.problem import Problem
from mrdsl.bind.structure.needs import Needs
from mrdsl.data.coding import sighting_codes
from mrdsl.data.dataset import Data
from mrdsl.emit.module import load_module, write_derived
from mrdsl.errors import Fault, MrdslError
from mrdsl.inference.backend import write_code
from mrdsl.language.analyse import analyse
from mrdsl.language.ir.derived import tallies
from mrdsl.language.syntax.source import Source


def as_data(data: Any) -> Data:
    if isinstance(data, Data):
        return data
    from mrdsl.data.reader import read

    return read(data)


class CheckedSpec:
    """`modules` stand in for those that would be generated, by the name of their backend."""

    def __init__(self, source: Source, modules: Mapping[str, ModuleType] | None = None) -> None:
        self.source, self.graph = source, analyse(source)
        self._given, self._modules = modules, dict(modules or {})
        self._by_codes: dict[tuple[str, ...], Self] = {}

    def __reduce__(self) -> tuple[type, tuple[Source]]:
        return type(self), (self.source,)

    @property
    def name(self) -> str:
        return self.graph.name

    def module(self, backend: str) -> ModuleType:
        if backend not in self._modules:
            self._modules[backend] = load_module(write_code(backend, self.graph, self.source))
        return self._modules[backend]

    @cached_property
    def derive(self) -> Callable[..., Any]:
        """The generated `derived`, which is the same for every backend and needs none of them."""
        return load_module(write_derived(self.graph)).derived

    @cached_property
    def binder(self) -> Binder:
        return Binder(Needs(self.graph))

    def with_codes(self, codes: Iterable[str] | None) -> Self:
        """For a spec with a state for each code: the one for these. Any other spec is itself."""
        if not self.graph.family or self.source.codes is not None or not codes:
            return self
        if (own := tuple(codes)) not in self._by_codes:
            if self._given and any(tallies(self.graph)):
                cause = "this module counts states, and was compiled before the data's codes gave the spec its states"
                raise MrdslError(Fault(cause, None, "Use `mrdsl fit`; or write the states out, and compile again."))
            self._by_codes[own] = type(self)(replace(self.source, codes=own), self._given)
        return self._by_codes[own]

    def suited(self, data: Data) -> Self:
        """As `with_codes`, for those of a data set."""
        return self.with_codes(sighting_codes(data)) if self.graph.family else self

    def bind(self, data: Any, drop_impossible: bool = False) -> Problem:
        own = self.suited(data := as_data(data))
        problem = own.binder.bind(data, drop_impossible)
        return problem.with_notes(derived_notes(problem, own.derive)) if self.graph.derived else problem
