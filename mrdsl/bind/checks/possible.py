"""Histories that a model cannot produce at any parameter values."""

import numpy as np

from mrdsl.arrays import Ints
from mrdsl.bind.pooling import distinct
from mrdsl.bind.problem import Problem
from mrdsl.bind.weights import numeric, passes
from mrdsl.bind.weights.reach import DRAWS, generic_values
from mrdsl.data.coding import wrong_kind
from mrdsl.data.records import RECOVERIES
from mrdsl.errors import Fault, Span, listing
from mrdsl.language.ir.expressions import variables

_SHOWN = 5
_REMEMBERED = 20_000
_AT_ONCE = 2_000_000  # elements of a forward pass


def impossible_rows(problem: Problem) -> tuple[Ints, list[Fault]]:
    """The rows of data that have probability 0, and the errors that say so."""
    dead_end = _remembered_dead_ends(problem)[problem.history_of_row]
    rows, data, graph = np.flatnonzero(dead_end >= 0), problem.data, problem.layout.graph
    faults = []
    for row in rows[:_SHOWN]:
        time = dead_end[row]
        code = f"'{data.codes[data.histories[row, time]]}' on occasion {time + 1}"
        first = not (data.histories[row, :time] > 0).any()
        why = f"no animal can be first seen as {code}" if first else f"nothing leads from what came before to {code}"
        if first and data.histories[row, time] == 0:
            why = f"no animal can stay unseen up to occasion {time + 1}"
        cause = f"{graph.name} cannot produce the history {data.history_text(row)}: {why}"
        faults.append(Fault(cause, Span(data.source, int(data.lines[row]))))
    if rows.size:
        cause = f"{len(rows)} of the histories in {data.source} cannot arise: lines {listing(data.lines[rows], 50)}"
        remedy = "Correct them, or change the model; --drop-impossible leaves them out."
        for code, other in (pair for pair in graph.alike if pair[0] in data.codes):
            lines = data.lines[(data.histories == data.codes.index(code)).any(axis=1)]
            if lines.size:
                remedy += (
                    f" But if {other} was sometimes written for {code}, that would bias the fit: give --recode "
                    f"{code}={other}. The code {code} is on lines {listing(lines, 5)}."
                )
        faults.append(Fault(cause if len(rows) > 1 else "one history cannot arise", None, remedy))
    return rows, faults


def _remembered_dead_ends(problem: Problem) -> Ints:
    """Replicates of a small study keep meeting the same few histories."""
    histories = problem.modelled
    if problem.profiles.numbers or histories.codes.size > _REMEMBERED:
        return _dead_ends(problem)
    known = problem.layout.memo.setdefault("dead ends", {})
    keys = list(zip(histories.profile.tolist(), map(bytes, histories.codes), strict=True))
    if not known.keys() >= set(keys):
        if len(known) > _REMEMBERED:
            known.clear()
        known.update(zip(keys, _dead_ends(problem).tolist(), strict=True))
    return np.array([known[key] for key in keys])


def _dead_ends(problem: Problem) -> Ints:
    """For each history, the first occasion on which its probability is 0, or -1."""
    skeleton, histories, profiles = problem.layout.skeleton, problem.modelled, problem.profiles
    chain = skeleton.structure.chain
    # A number of the animal in a weight itself, such as its effort, can make an edge impossible for that animal alone.
    by_profile = any(name in profiles.numbers for site in skeleton.needs.sites for name in variables(site.expr))
    by_profile &= not skeleton.needs.shares
    owner = histories.profile if by_profile else profiles.class_of[histories.profile]
    first = kind = np.arange(len(owner))
    if profiles.numbers and not by_profile:
        first, kind = distinct(len(owner), [owner, histories.codes])
    found = []
    size = max(1, _AT_ONCE // (problem.layout.occasions * len(chain.look_code)))
    for part in (first[start : start + size] for start in range(0, len(first), size)):
        possible, which = problem.layout.reach.possible, owner[part]
        if by_profile:
            frame, which = skeleton.frame(profiles.take(which)), np.arange(len(part))
            trials = (generic_values(skeleton, frame, np.full(len(part), draw)) for draw in range(DRAWS))
            possible = np.logical_or.reduce([numeric.table(skeleton, frame, values) > 0 for values in trials])
        dead = np.isinf(passes.forward(possible.astype(float), chain, which, histories.codes[part])[0])
        found.append(np.where(dead.any(axis=1), dead.argmax(axis=1), -1))
    return np.concatenate(found)[kind]


def check_recoveries(problem: Problem) -> None:
    """A recovery matrix is silent on live recaptures, and a model that has them would find that none was made."""
    if problem.data.reading.layout != RECOVERIES:
        return
    layout = problem.layout
    chain = layout.skeleton.structure.chain
    marking = [layout.graph.states.index(arrival.state) for arrival in layout.graph.entry.arrivals if not arrival.code]
    again = (chain.look_code == layout.graph.codes.index("10")) & (chain.base[chain.look.source] >= 0)
    # The state in which an animal is marked is no sign of a recapture, unless the mark leaves it there.
    again &= ~np.isin(chain.base[chain.look.source], marking) | (chain.look.source == chain.look.target)
    if layout.reach.possible[:, :, chain.look.column[again]].any() and chain.entry is None:
        raise wrong_kind(problem.data)
