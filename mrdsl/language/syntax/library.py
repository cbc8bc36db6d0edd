"""Finds a spec, and those that it extends, on disk or in the library."""

import itertools
import operator
import os
import re
from importlib import resources
from pathlib import Path

from mrdsl.errors import Fault, MrdslError, Span, SpecError, nearest
from mrdsl.language.syntax import limits
from mrdsl.language.syntax.source import Source, SpecFile
from mrdsl.language.syntax.statements import Page, statements, too_long

SUFFIX = ".mr"
_EXTENDS = re.compile(r"model\s+\S+\s+extends\s+(\w[^\s/\\]*)")
_MOST_BYTES = 4 * limits.CHARACTERS


def library_names() -> list[str]:
    files = resources.files("mrdsl.specs").iterdir()
    return sorted(file.name.removesuffix(SUFFIX) for file in files if file.name.endswith(SUFFIX))


def library_file(name: str) -> SpecFile:
    if name not in library_names():
        raise SpecError(Fault(f"the library has no spec named '{name}'", None, _suggest(name, [])))
    return SpecFile(name + SUFFIX, (resources.files("mrdsl.specs") / (name + SUFFIX)).read_text(encoding="utf-8"))


def earlier_texts() -> list[dict[str, str]]:
    """For each release whose library differed, what it had in place of each present text.

    specs/earlier/NAME-RELEASE.mr is a spec as that release had it, and as any before it did that has no such file."""
    releases: dict[str, dict[str, str]] = {}
    for file in (resources.files("mrdsl.specs") / "earlier").iterdir():
        name, _, release = file.name.removesuffix(SUFFIX).rpartition("-")
        releases.setdefault(release, {})[library_file(name).text] = file.read_text(encoding="utf-8")
    latest_first = sorted(releases, key=lambda release: [*map(int, re.findall(r"\d+", release))], reverse=True)
    return list(itertools.accumulate((releases[release] for release in latest_first), operator.or_))


def load_source(spec: str | os.PathLike[str]) -> Source:
    """The spec at a path, or else of that name in the library, with all that it extends."""
    name = os.fspath(spec)
    if os.path.exists(name) and not os.path.isdir(name):
        return _with_parents(_read(Path(name)), Path(name))
    if name in library_names():
        return _with_parents(library_file(name), None)
    if "\n" in name or "{" in name:
        raise SpecError(Fault("this is the text of a spec, not its name", None, "Use mrdsl.parse(text), or a file."))
    if os.path.isdir(name):
        raise SpecError(Fault("this is a folder, not a spec", Span(name), "Name a .mr file in it."))
    folder = os.path.dirname(name)
    beside = [os.path.join(folder, other + SUFFIX) for other in _specs_in(Path(folder))]
    raise SpecError(Fault(f"there is no file or library spec named '{name}'", None, _suggest(name, beside)))


def text_source(text: str, name: str = "<text>") -> Source:
    """A spec given as text. It can extend only the library."""
    return _with_parents(SpecFile(name, text), None)


def _read(path: Path) -> SpecFile:
    from mrdsl.decoding import decode

    try:
        with path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise SpecError(Fault(f"cannot be read: {error.strerror}", Span(str(path)), "Check its permissions.")) from None
    if len(raw) > _MOST_BYTES:
        raise too_long(str(path))
    try:
        return SpecFile(str(path), decode(raw, str(path))[0])
    except MrdslError:
        raise SpecError(Fault("this is not a text file", Span(str(path)), "Save the spec as plain text.")) from None


def _with_parents(file: SpecFile, path: Path | None) -> Source:
    files = [file]
    visited: list[Path | str] = [path.resolve()] if path else []
    while found := _parent(files[-1]):
        name, span = found
        beside = path.with_name(name + SUFFIX) if path else None
        place: Path | str
        if beside and os.path.isfile(beside) and beside.resolve() != visited[-1]:
            path, place, file = beside, beside.resolve(), _read(beside)
        elif name in library_names():
            path, place, file = None, name, library_file(name)
        elif path and name == path.stem:
            raise SpecError(Fault("this spec extends itself", span, "Name another spec, or remove `extends`."))
        else:
            cause = f"there is no spec named '{name}' {'beside this file or ' if path else ''}in the library"
            raise SpecError(Fault(cause, span, _suggest(name, _specs_in(path.parent) if path else [])))
        if place in visited:
            circle = " extends ".join(other.name for other in [*files[visited.index(place) :], file])
            raise SpecError(Fault(f"these specs extend each other: {circle}", span, "Remove one `extends`."))
        if len(files) == limits.FILES:
            cause = f"more than {limits.FILES} specs extend one another here"
            raise SpecError(Fault(cause, span, "Extend a spec nearer to the start of the chain."))
        files.append(file)
        visited.append(place)
    return Source(tuple(files))


def _parent(file: SpecFile) -> tuple[str, Span] | None:
    for statement in statements(Page(file)):
        if match := _EXTENDS.fullmatch(statement.text):
            return match[1].removesuffix(SUFFIX), statement.span(match.start(1), len(match[1]))
    return None


def _specs_in(folder: Path) -> list[str]:
    try:
        return sorted(name.removesuffix(SUFFIX) for name in os.listdir(folder) if name.endswith(SUFFIX))
    except (OSError, ValueError):
        return []


def _suggest(name: str, others: list[str]) -> str:
    guess = nearest(name, [*library_names(), *others])
    return (f"{guess} " if guess.startswith("Did") else "") + "`mrdsl specs` lists the library."
