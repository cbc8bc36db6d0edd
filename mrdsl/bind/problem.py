"""A problem: a layout and the histories of one data set. It is all that a backend is given."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrdsl.arrays import Floats, Ints
from mrdsl.bind import quadrature
from mrdsl.bind.counting import first_in_sessions
from mrdsl.bind.covariates.places import Profiles
from mrdsl.bind.histories import Histories
from mrdsl.bind.layout import Layout
from mrdsl.data.dataset import Data
from mrdsl.data.records import NOT_LOOKED_FOR
from mrdsl.language.ir.evaluate import evaluate
from mrdsl.language.ir.expressions import Call, Expr, Label, show


@dataclass(frozen=True, eq=False)
class Problem:
    layout: Layout
    data: Data  # in the spec's codes, without what was left out
    profiles: Profiles
    histories: Histories
    history_of_row: Ints
    flock_of_row: Ints | None = None
    refinement: int = 0  # of the quadrature
    pool_times: int = 1  # the pool, as a multiple of the spec's

    @property
    def notes(self) -> tuple[str, ...]:
        return self.data.notes

    def with_notes(self, notes: Iterable[str]) -> "Problem":
        new = tuple(note for note in dict.fromkeys(notes) if note not in self.notes)
        return replace(self, data=replace(self.data, notes=self.notes + new)) if new else self

    @cached_property
    def modelled(self) -> Histories:
        """The histories, as a forward pass takes them."""
        return self.histories.as_modelled(self.layout.skeleton.structure)

    @cached_property
    def seen(self) -> Floats:
        """The number of animals in each profile."""
        return np.bincount(self.histories.profile, self.histories.counts, len(self.profiles))

    @cached_property
    def group(self) -> Ints:
        """The group of each profile."""
        return self.layout.group_of_class[self.profiles.class_of]

    @cached_property
    def seen_by_group(self) -> Floats:
        return np.bincount(self.group, self.seen, self.layout.group_count)

    @cached_property
    def pool(self) -> Floats:
        """The size of each group's pool; 0 where there is none."""
        entry, seen = self.layout.graph.entry, self.seen_by_group
        if entry.pool is None:
            return np.zeros_like(seen)
        return seen + np.round(evaluate(entry.pool, lambda _: seen) * self.pool_times - seen)

    @cached_property
    def constant(self) -> float:
        """The term of the full likelihood that holds no parameter."""
        if self.layout.likelihood != "full" or self.layout.graph.accounts.constants == "none":
            return 0.0
        first = (self.histories.codes > 0).argmax(axis=1)
        newly = np.bincount(self.group[self.histories.profile] * self.layout.occasions + first, self.histories.counts)
        return -sum(math.lgamma(count + 1) for count in newly)

    @cached_property
    def sample_size(self) -> float:
        """The spec's. By default, as in Program MARK: under first_capture, the releases before the last occasion;
        otherwise all captures."""
        histories = self.histories
        if (written := self.layout.graph.accounts.sample_size) is not None:
            return float(evaluate(written, self._counted, whole=_counts_codes))
        if self.layout.likelihood != "first_capture":
            return float((histories.codes > 0).sum(axis=1) @ histories.counts)
        kept = histories.lost & (histories.end < self.layout.occasions - 1)
        return float(((histories.codes[:, :-1] > 0).sum(axis=1) - kept) @ histories.counts)

    def _counted(self, leaf: Expr) -> float:
        histories, codes = self.histories, self.layout.graph.codes
        if not isinstance(leaf, Call):
            return self.data.animals if show(leaf) == "animals" else float(self.layout.occasions)
        named = [own.text for own in leaf.arguments if isinstance(own, Label)] or codes[1:]
        counted = np.isin(histories.codes, [place for place, code in enumerate(codes) if code in named])
        if leaf.function == "releases":
            counted[histories.lost, histories.end[histories.lost]] = False
        return float(counted.sum(axis=1) @ histories.counts)

    def caught(self, part: slice = slice(None)) -> Floats:
        """(profile, session, kind): of some of the histories, the animals caught. See bind/counting.py."""
        counting = self.layout.counting
        assert counting is not None
        histories = self.histories.take(part)
        kinds = first_in_sessions(histories.codes, counting, self.layout.covariates.time.membership)
        row, session = np.nonzero(kinds >= 0)
        found = np.zeros((len(self.profiles), *counting.possible.shape[1:]))
        np.add.at(found, (histories.profile[row], session, kinds[row, session]), histories.counts[row])
        return found

    @cached_property
    def caught_by_group(self) -> Floats:
        caught = self.caught()
        return np.stack([caught[self.group == group].sum(axis=0) for group in range(self.layout.group_count)])

    @cached_property
    def nodes(self) -> tuple[Floats, Floats]:
        return quadrature.nodes(len(self.layout.skeleton.needs.varying_by_animal), self.refinement)

    def refined(self) -> "Problem | None":
        """The same with finer quadrature; None where there is none, or no more can be afforded."""
        finer = replace(self, refinement=self.refinement + 1)
        return finer if 1 < len(finer.nodes[1]) <= quadrature.MOST_NODES else None

    def never_seen(self, profiles: Ints) -> Histories:
        """The history, with a count of 0, of an animal of each of these profiles that was never seen."""
        codes = np.where(self.layout.fieldwork.looked[self.profiles.class_of[profiles]], 0, NOT_LOOKED_FOR).astype(
            np.int16
        )
        zeros = np.zeros(len(profiles), dtype=int)
        return Histories(codes, profiles, zeros, zeros + self.layout.occasions - 1, zeros > 0, zeros * 1.0)


def _counts_codes(node: Expr) -> bool:
    return isinstance(node, Call) and node.function in ("captures", "releases")
