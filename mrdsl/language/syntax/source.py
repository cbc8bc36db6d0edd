"""All the text of a model: enough to compile it again anywhere."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SpecFile:
    name: str  # as errors give it
    text: str


@dataclass(frozen=True)
class Source:
    files: tuple[SpecFile, ...]  # the spec, then the one that it extends, and so on
    changes: tuple[str, ...] = ()  # each --set
    priors: tuple[str, ...] = ()  # each --prior
    codes: tuple[str, ...] | None = None  # the data's, where the spec has a state for each
    merged: tuple[str, ...] | None = None  # once there are data: the `alike` codes that they do not tell apart
