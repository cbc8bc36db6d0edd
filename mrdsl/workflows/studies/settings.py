"""What a study file may say."""

import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from mrdsl.decoding import decode
from mrdsl.errors import DataError, Fault, MrdslError, Span, nearest
from mrdsl.inference.backend import MAXIMISER, traits_of

MOST_REPLICATES = 1_000_000


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _as_text(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


def _dotted(table: Any) -> Any:
    """TOML makes a table of phi.weight = 0.2, which is one name to us."""
    if not isinstance(table, dict):
        return table
    found: dict[str, Any] = {}
    for key, value in table.items():
        inner = _dotted(value) if isinstance(value, dict) else None
        found |= {key: value} if inner is None else {f"{key}.{name}": item for name, item in inner.items()}
    return found


Text = Annotated[str, BeforeValidator(_as_text)]
Texts = Annotated[list[str], BeforeValidator(_listed)]
Counts = Annotated[list[int], BeforeValidator(_listed)]
Values = Annotated[dict[str, Annotated[list[float], BeforeValidator(_listed)]], BeforeValidator(_dotted)]
Choices = Annotated[list[Any], Field(min_length=1)]


class TomlTable(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


class StudyDesign(TomlTable):
    """The plan of Model.simulate."""

    occasions: int
    animals: Counts | None = None
    releases: Counts | None = None
    first: dict[str, float] | None = None
    groups: dict[str, Annotated[list[Text], Field(min_length=1)]] = {}
    covariates: dict[str, Any] = {}
    varying: dict[str, Any] = {}
    intervals: list[float] | None = None
    occasion: dict[str, list[Text]] = {}
    sessions: Counts | None = None

    @model_validator(mode="before")
    @classmethod
    def _occasions_of_sessions(cls, table: Any) -> Any:
        sizes = _listed(table.get("sessions")) if isinstance(table, dict) else [None]
        return {"occasions": sum(sizes), **table} if all(type(size) is int for size in sizes) else table


class Generate(TomlTable):
    spec: str
    set: Texts = []


class Recode(TomlTable):
    codes: Annotated[dict[str, Text], Field(min_length=1)]
    columns: dict[str, Text] = {}


class Fitting(Generate):
    prior: Texts = []
    backend: str = MAXIMISER
    recode: Annotated[list[Recode], BeforeValidator(_listed)] = []
    keep: Texts = []
    against: Annotated[dict[str, Text], BeforeValidator(_dotted)] = {}
    dispersion: bool = False
    point: Literal["mean", "median"] = "mean"
    use_unconverged: bool = False
    ci: Literal["wald", "auto", "profile"] = "wald"
    starts: int | None = None
    draws: int | None = None
    tune: int | None = None
    chains: int | None = None

    @property
    def posterior(self) -> bool:
        return traits_of(self.backend).posterior

    @property
    def options(self) -> dict[str, Any]:
        return self.model_dump(include={"ci", "starts", "draws", "tune", "chains"}, exclude_none=True)


class RatioTest(TomlTable):
    null: str
    alternative: str
    alpha: Annotated[float, Field(gt=0, lt=1)] = 0.05


class IntervalTest(TomlTable):
    fit: str
    estimate: str
    excludes: float


class Named(TomlTable):
    true: Values = {}
    design: dict[str, Any] = {}


class StudyGrid(TomlTable):
    true: Annotated[dict[str, Choices], BeforeValidator(_dotted)] = {}
    design: dict[str, Choices] = {}


class PairsAnalysis(TomlTable):
    draws: Annotated[int, Field(ge=0, le=100_000)]


class ZeroTest(NamedTuple):
    """One that a fit makes itself, and records as its `p_value`."""

    fit: str
    alpha: float = 0.05


class Settings(TomlTable):
    format: Literal[1] = 1
    seed: Annotated[int, Field(ge=0)]
    replicates: Annotated[int, Field(ge=1, le=MOST_REPLICATES)]
    generate: Generate
    true: Values = {}
    design: dict[str, Any] = {}
    scenario: dict[str, Named] = {}
    grid: StudyGrid = StudyGrid()
    every_fit: dict[str, Any] = {}
    fit: Annotated[dict[str, dict[str, Any]], Field(min_length=1)]
    test: dict[str, dict[str, Any]] = {}


class PairsSettings(TomlTable):
    """A study of `mrdsl pairs`, which has its own generator, fits and tests."""

    format: Literal[1] = 1
    seed: Annotated[int, Field(ge=0)]
    replicates: Annotated[int, Field(ge=1, le=MOST_REPLICATES)]
    pairs: PairsAnalysis
    true: Values = {}
    design: dict[str, Any] = {}
    scenario: dict[str, Named] = {}
    grid: StudyGrid = StudyGrid()


Kind = TypeVar("Kind", bound=TomlTable)
_TABLES: dict[str, type[TomlTable]] = {
    "generate": Generate,
    "pairs": PairsAnalysis,
    "scenario": Named,
    "grid": StudyGrid,
    "recode": Recode,
}


@dataclass(frozen=True)
class StudyFile:
    path: Path
    text: str

    @classmethod
    def read(cls, path: Path) -> "StudyFile":
        try:
            return cls(path, decode(path.read_bytes(), str(path))[0])
        except DataError:
            raise MrdslError(Fault("this is not a text file", Span(str(path)), "Save it as plain text.")) from None

    def settings(self) -> Settings | PairsSettings:
        try:
            table = tomllib.loads(self.text)
            return self.checked(PairsSettings, table) if "pairs" in table else self.checked(Settings, table)
        except tomllib.TOMLDecodeError as error:
            cause, _, place = str(error).partition(" (at ")
            line, column = map(int, re.findall(r"\d+", place) or (0, 0))
            span = Span(str(self.path), line, column, 1, self.text.split("\n")[line - 1] if line else "")
            remedy = 'Put quotes round text, and round a key with brackets: "p[sex=M]" = 0.5.'
            raise MrdslError(Fault(f"this is not TOML: {cause}", span, remedy)) from None

    def checked(self, kind: type[Kind], table: Mapping[str, Any], *keys: str) -> Kind:
        try:
            return kind.model_validate(table)
        except ValidationError as error:
            raise MrdslError(*self._faults(kind, error, keys)) from None

    def _faults(self, kind: type[TomlTable], error: ValidationError, outer: Sequence[str]) -> Iterator[Fault]:
        for found in error.errors():
            inner = [key for key in found["loc"] if isinstance(key, str)]
            keys = [*outer, *inner]
            if found["type"] == "extra_forbidden":
                owner = _TABLES.get(inner[0], kind) if len(inner) > 1 else kind
                yield self.fault(keys, "there is no such setting", nearest(keys[-1], owner.model_fields))
            elif found["type"] == "missing":
                yield self.fault(keys, "this is missing", "Add it.")
            else:
                wanted = re.sub(r"(valid )?dictionary( or instance of \w+)?", "table", found["msg"], flags=re.I)
                wanted = wanted.replace("Input", "It").replace(" after validation", "")
                yield self.fault(keys, f"it cannot be {found['input']!r:.60}", f"{wanted[0].upper()}{wanted[1:]}.")

    def fault(self, keys: Sequence[str], cause: str, remedy: str) -> Fault:
        return Fault(f"{'.'.join(keys)}: {cause}", self._span(keys), remedy)

    def _span(self, keys: Sequence[str]) -> Span:
        """tomllib keeps no places, so look for each key after the one before it."""
        lines, at = self.text.split("\n"), None
        for key in keys:
            pattern = re.compile(rf"""^[^#]*?(?<![\w-])["']?{re.escape(key)}["']?\s*[=.\]]""")
            at = next((i for i in range(at or 0, len(lines)) if pattern.match(lines[i])), at)
        return Span(str(self.path)) if at is None else Span(str(self.path), at + 1, text=lines[at])
