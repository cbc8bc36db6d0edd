"""The plan of a study that has no data yet, as a data set with a row for each animal."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mrdsl.arrays import Ints
from mrdsl.bind.structure.needs import Needs
from mrdsl.data.dataset import Data
from mrdsl.data.layouts.sessions import over_sessions, session_lengths
from mrdsl.data.records import Column
from mrdsl.data.timeline import Timeline
from mrdsl.errors import DataError, Fault, listing, nearest
from mrdsl.language.ir.expressions import Number

MOST_ENTRIES = 200_000_000  # animals x occasions
MOST_ANIMALS = 10_000_000
MOST_GROUPS = 100_000
MOST_OCCASIONS = 2000
_LAWS = {"Normal": "normal", "LogNormal": "lognormal", "Uniform": "uniform", "Bernoulli": "binomial"}


@dataclass(frozen=True)
class Plan:
    """See Model.simulate."""

    occasions: int | None
    animals: int | Sequence[int] | None = None
    releases: Sequence[int] | None = None
    first: Mapping[str, float] | None = None
    groups: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    covariates: Mapping[str, Any] = field(default_factory=dict)
    varying: Mapping[str, Any] = field(default_factory=dict)
    intervals: Sequence[float] | None = None
    occasion: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    sessions: Sequence[int] | None = None


def _refuse(cause: str, remedy: str) -> DataError:
    return DataError(Fault(cause, None, remedy))


def check_size(animals: float, occasions: int) -> None:
    if animals > MOST_ANIMALS or animals * occasions > MOST_ENTRIES:
        remedy = f"Simulate at most {MOST_ANIMALS:,} animals, and at most {MOST_ENTRIES:,} animals times occasions."
        raise _refuse(f"{animals:,.0f} animals on {occasions} occasions are too many", remedy)


def column_of(values: Any) -> Column:
    text = np.array([str(value).strip() for value in values])
    try:
        return Column(text, text.astype(float))
    except ValueError:
        return Column(text)


def template(needs: Needs, plan: Plan, rng: np.random.Generator) -> Data:
    """Under first_capture each history holds its first sighting alone; otherwise it is all unseen."""
    graph, time = needs.graph, timeline_of(plan)
    count = time.count
    if (size := math.prod(map(len, plan.groups.values()))) not in range(1, MOST_GROUPS + 1):
        raise _refuse(f"there cannot be {size:,} groups", f"Give levels that make from 1 to {MOST_GROUPS:,}.")
    labels = {name: tuple(map(str, levels)) for name, levels in plan.groups.items()}
    groups = list(itertools.product(*labels.values()))
    sizes = _sizes(plan, time, len(groups), graph.entry.form == "first_capture")
    group, release = np.divmod(np.repeat(np.arange(sizes.size), sizes.ravel()), sizes.shape[1])
    histories = np.zeros((len(group), count), dtype=np.int16)
    if graph.entry.form == "first_capture":
        histories[np.arange(len(group)), time.openings[release]] = _first_codes(needs, plan, len(group))
    columns = {
        name: Column(np.array([own[i] for own in groups])[group], None, tuple(dict.fromkeys(levels)))
        for i, (name, levels) in enumerate(labels.items())
    }
    for name, values in plan.covariates.items():
        columns[name] = _covariate(name, values, (len(group),), rng)[0]
    for name, values in plan.varying.items():
        columns |= {f"{name}{t + 1}": c for t, c in enumerate(_covariate(name, values, (len(group), count), rng))}
    by_occasion = {name: over_sessions(name, column_of(values), time) for name, values in plan.occasion.items()}
    for name, column in by_occasion.items():
        if (size := len(column.words())) not in (count, count - 1):
            raise _refuse(f"'{name}' has {size} values", f"Give {count}, or {count - 1} for the intervals.")
    rows = np.arange(len(group))
    return Data(graph.codes, histories, rows * 0 + 1.0, rows < 0, rows + 1, time, columns, by_occasion, "the plan")


def timeline_of(plan: Plan) -> Timeline:
    count, sizes = plan.occasions, None if plan.sessions is None else np.array(plan.sessions, dtype=float)
    if sizes is not None:
        if sizes.ndim != 1 or not sizes.size or not (abs(sizes) <= MOST_OCCASIONS).all() or (sizes % 1).any():
            raise _refuse("the sessions cannot be read", "Give the occasions in each, as --sessions 2,2,4.")
        if count not in (None, sizes.sum()):
            raise _refuse(f"the sessions have {sizes.sum():g} occasions in all, not {count}", "Leave out --occasions.")
        count = int(sizes.sum())
    if count is None:
        raise _refuse("say how long the study is", "Give --occasions; or --sessions, for a robust design.")
    if not (isinstance(count, int | np.integer) and 1 <= count <= MOST_OCCASIONS):
        raise _refuse(f"there cannot be {count} occasions", f"Give a whole number from 1 to {MOST_OCCASIONS}.")
    given = plan.intervals if sizes is None else session_lengths(sizes.astype(int), plan.intervals)
    if given is None:
        return Timeline(count)
    lengths = np.array(given, dtype=float)
    fits = lengths.shape in ((count - 1,), (count,)) and lengths[count - 1 :].all()
    if not fits or not (np.isfinite(lengths) & (lengths >= 0)).all():
        raise _refuse("the intervals do not fit the occasions", f"Give {count - 1} numbers above 0.")
    return Timeline(count, tuple(lengths.tolist()))


def _sizes(plan: Plan, time: Timeline, groups: int, released: bool) -> Ints:
    """(group, occasion or session of release)."""
    if (plan.animals is None) == (plan.releases is None) or (plan.releases is not None and not released):
        raise _refuse("say how many animals there are", "Give --animals; or, for a first_capture model, --releases.")
    given = np.atleast_1d(np.array(plan.animals if plan.releases is None else plan.releases))
    if given.dtype.kind in "iuf":
        by_group = plan.releases is None and len(given) > 1
        check_size(given.sum(dtype=float) * (1 if by_group else groups), time.count)
    if given.dtype.kind not in "iuf" or (given < 0).any() or (given % 1).any() or not given.sum() > 0:
        raise _refuse(f"{listing(given)} is not a number of animals that can be simulated", "Give whole numbers.")
    given = given.astype(int)
    if plan.releases is not None:
        if len(given) > time.sessions:
            unit = "sessions" if time.has_sessions else "occasions"
            raise _refuse(f"there are {len(given)} releases for {time.sessions} {unit}", "Give one for each.")
        return np.tile(given, (groups, 1))
    if len(given) not in (1, groups):
        raise _refuse(f"there are {len(given)} numbers of animals for {groups} groups", "Give one, or one for each.")
    # Those marked in the last session have that session to be caught again in.
    spread = max(time.sessions - (not time.has_sessions), 1) if released else 1
    return (np.resize(given, groups)[:, None] + np.arange(spread)[::-1]) // spread


def _first_codes(needs: Needs, plan: Plan, animals: int) -> Ints:
    """Evenly through the releases. Under a mix the model draws the code, and any will do here."""
    graph = needs.graph
    starts = {a.code: a.state for a in graph.entry.arrivals if a.code is not None}
    if not starts:
        return np.ones(animals, dtype=int)
    # By default, not in a state that is final or that lasts one occasion, as dead and newly dead are.
    edges = [edge for step in graph.steps for edge in step.edges if edge.target != edge.source]
    living = {edge.source for edge in edges if edge.weight not in (None, Number(1.0))}
    living |= {edge.source for step in graph.steps for edge in step.edges if edge.target == edge.source}
    shares = plan.first or dict.fromkeys([code for code, state in starts.items() if state in living] or starts, 1.0)
    for code in (code for code in shares if code not in starts):
        raise _refuse(f"no animal can be first seen as '{code}'", nearest(code, starts))
    weights = np.array(list(shares.values()), dtype=float)
    if not (weights >= 0).all() or not 0 < weights.sum() < np.inf:
        raise _refuse("the shares of the first codes must be positive", 'Write them as --first "A=2,B=1".')
    # The golden ratio spreads the codes evenly over any run of animals.
    which = np.searchsorted(np.cumsum(weights) / weights.sum(), np.arange(animals) * 0.6180339887498949 % 1, "right")
    return np.array([graph.codes.index(code) for code in shares])[which]


def _covariate(name: str, given: Any, shape: tuple[int, ...], rng: np.random.Generator) -> list[Column]:
    if isinstance(given, str):
        match = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", given)
        try:
            assert match
            arguments = [1] * (match[1] == "Bernoulli") + [float(word) for word in match[2].split(",")]
            assert len(arguments) == 2 and np.isfinite(arguments).all()
            given = getattr(rng, _LAWS[match[1]])(*arguments, size=shape).round(6)
        except (AssertionError, KeyError, ValueError):
            remedy = "Use Normal(mean, sd), LogNormal(mean, sd), Uniform(low, high) or Bernoulli(p)."
            raise _refuse(f"'{given}' is not a distribution for {name}", remedy) from None
    values = np.asarray(given)
    if values.shape != shape:
        raise _refuse(f"'{name}' has the shape {values.shape}", f"It needs {shape}: a value for each animal.")
    numeric = values.dtype.kind in "iufb"
    return [Column(None, x.astype(float)) if numeric else column_of(x) for x in values.reshape(shape[0], -1).T]
