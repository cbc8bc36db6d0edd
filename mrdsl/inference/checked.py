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
from mrdsl.data.coding import codes_used, sighting_codes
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
        self._variants: dict[Source, Self] = {}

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
        if self._given and any(tallies(self.graph)):
            cause = "this module counts states, and was compiled before the data's codes gave the spec its states"
            raise MrdslError(Fault(cause, None, "Use `mrdsl fit`; or write the states out, and compile again."))
        return self._variant(replace(self.source, codes=tuple(codes)))

    def with_merged(self, codes: Iterable[str]) -> Self:
        """With these codes, where the spec says that they are `alike` others, recorded as those."""
        merged = {*codes, *(self.source.merged or ())} & {code for code, _ in self.graph.alike}
        return self._variant(replace(self.source, merged=tuple(sorted(merged)))) if merged else self

    def _variant(self, source: Source) -> Self:
        if source not in self._variants:
            self._variants[source] = self if source == self.source else type(self)(source, self._given)
        return self._variants[source]

    def suited(self, data: Data) -> Self:
        """With the states and the codes that these data call for."""
        own = self.with_codes(sighting_codes(data)) if self.graph.family else self
        if own.source.merged is not None or not (lacking := own._codes_lacking(data)):
            return own
        refused = len(own.binder.impossible_lines(data))
        if refused and len(own.with_merged(lacking).binder.impossible_lines(data)) < refused:
            return own.with_merged(lacking)
        return own

    def suited_as_before(self, data: Data) -> Self:
        """For data that are already in the codes of a fit."""
        own = self.with_codes(sighting_codes(data)) if self.graph.family else self
        return own.with_merged(code for code in own.graph.codes if code not in data.codes)

    def _codes_lacking(self, data: Data) -> list[str]:
        """The model's `alike` codes that no history has."""
        own = [code for code, _ in self.graph.alike if code in self.graph.codes]
        used = {code.casefold() for code in codes_used(data)} if own else set()
        return [code for code in own if code.casefold() not in used]

    def bind(self, data: Any, drop_impossible: bool = False) -> Problem:
        own = self.suited(data := as_data(data))
        problem = own.binder.bind(data, drop_impossible)
        if own.source.merged and data.codes != own.graph.codes:
            lacking = [code for code in own.source.merged if code not in codes_used(data)]
            problem = problem.with_notes(_merging_note(code, own.graph.stand_ins[code]) for code in lacking)
        return problem.with_notes(derived_notes(problem, own.derive)) if self.graph.derived else problem


def _merging_note(code: str, other: str) -> str:
    return f"No history has the code {code}, so {other} is taken to stand for either of them, as the spec allows."
