"""A spec that has been checked, with the code and the layouts that have been made from it."""

from collections.abc import Callable, Mapping
from functools import cached_property
from types import ModuleType
from typing import Any

from mrdsl.bind.binder import Binder
from mrdsl.bind.derive.listing import derived_notes
from mrdsl.bind.problem import Problem
from mrdsl.bind.structure.needs import Needs
from mrdsl.data.dataset import Data
from mrdsl.emit.module import load_module, write_derived
from mrdsl.inference.backend import write_code
from mrdsl.language.analyse import analyse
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
        self._modules = dict(modules or {})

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

    def bind(self, data: Any, drop_impossible: bool = False) -> Problem:
        problem = self.binder.bind(as_data(data), drop_impossible)
        return problem.with_notes(derived_notes(problem, self.derive)) if self.graph.derived else problem
