"""A problem's likelihood as blocks of arrays. The log-likelihood is the sum over the blocks."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mrdsl.arrays import Floats, Ints
from mrdsl.bind import quadrature
from mrdsl.bind.histories import Histories
from mrdsl.bind.parameters.frame import Frame
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.problem import Problem
from mrdsl.bind.structure.chain import Runs
from mrdsl.bind.work.pieces import Pieces, cut, revealed

_GOLDEN = (5**0.5 - 1) / 2


class Population(NamedTuple):
    """What a model with entry adds, by profile. A profile that another block answers for has `seen` 0."""

    never_seen: Ints  # (profile, node): the read that gives the chance of being real and never seen
    never_seen_codes: Ints
    seen: Floats
    group: Ints
    pool: Floats
    unseen: Ints | None  # under the full likelihood: the place in theta of the log of the number never seen
    constant: Floats


class Caught(NamedTuple):
    """What abundance by session needs, by profile. See bind/counting.py."""

    own: Floats  # (profile, session, kind): the animals of this block that were caught
    total: Floats  # the same, of the profile's whole group
    share: Floats  # of the group's animals, that are in this block and profile
    group: Ints
    unseen: Ints | None  # (profile, session, kind), as in Counting


class Block(NamedTuple):
    """The log-likelihood is the sum of `counts` times the log-probability of each unit, and the population's terms.

    A unit is a history, or a pooled piece. At each quadrature node it is the sum of its pieces' reads."""

    frame: Frame  # for each profile, at each node in turn
    runs: Runs
    piece_read: Ints | None  # None where the units are the reads themselves
    piece_unit: Ints | None  # unit * nodes + node
    counts: Floats
    log_weights: Floats  # of the nodes
    population: Population | None
    lost: Histories | None  # the histories that end in a loss on capture, in a model with entry
    caught: Caught | None = None


def whole(problem: Problem, by_history: bool = False, cutting: bool = True) -> Block:
    """All in one block. With `by_history` the units are the problem's histories."""
    return _block(problem, slice(0, len(problem.histories.counts)), by_history, cutting, len(problem.profiles))


def split(problem: Problem, most_runs: int, by_history: bool = False) -> list[Block]:
    """Blocks of about `most_runs` runs at most, all with the same number of profiles."""
    count, nodes = len(problem.histories.counts), len(problem.nodes[1])
    size = max(1, most_runs // nodes)
    starts = np.arange(0, count, size)
    if count > size and _worth_cutting(problem):
        runs = np.bincount(_pieces(problem, problem.modelled, True).runs.profile, minlength=len(problem.profiles))
        # Pieces are pooled only within a block, so a profile is kept whole if that saves most of its runs.
        if runs.max() <= size or 2 * runs.sum() <= count:
            firsts = np.searchsorted(np.cumsum(runs), np.arange(0, runs.sum(), size), side="right")
            starts = np.unique(np.searchsorted(problem.histories.profile, firsts))
    elif count > size:
        starts = np.linspace(0, count, len(starts) + len(starts) % 2, endpoint=False).astype(int)
    parts = [slice(start, stop) for start, stop in zip(starts, [*starts[1:], count], strict=True)]
    profile = problem.histories.profile
    widest = max(profile[part.stop - 1] - profile[part.start] + 1 for part in parts)
    widest = rounded_up(widest) if problem.profiles.numbers else widest
    return [_block(problem, part, by_history, True, widest) for part in parts]


def by_runs(block: Block, most_runs: int) -> list[Block]:
    """A block of pooled pieces is a plain sum over its runs, so it can be split even within a profile."""
    runs, count = block.runs, -(-len(block.runs.start) // most_runs)
    if count == 1 or block.piece_read is not None or block.population or block.caught:
        return [block]
    count, parts = count + count % 2, []
    for first in range(count):
        own, reads = slice(first, None, count), runs.read_run % count == first
        of_reads = runs.read_run[reads] // count, runs.read_time[reads], runs.read_code[reads]
        part = Runs(runs.profile[own], runs.start[own], runs.state[own], runs.codes[own], *of_reads)
        parts.append(block._replace(runs=part, counts=block.counts[reads]))
    return parts


def shuffled(problem: Problem) -> Problem:
    """Where animals have numbers, with the profiles in an order that makes each block a fair sample of them."""
    if not problem.profiles.numbers:
        return problem
    order = np.argsort(np.arange(len(problem.profiles)) * _GOLDEN % 1)
    profile = np.argsort(order)[problem.histories.profile]
    rows = np.argsort(profile, kind="stable")
    histories, of_row = problem.histories._replace(profile=profile).take(rows), np.argsort(rows)[problem.history_of_row]
    return replace(problem, profiles=problem.profiles.take(order), histories=histories, history_of_row=of_row)


def rounded_up(size: int) -> int:
    """So that data sets of about one size share compiled code. Small sizes cost little, and are rounded coarsely."""
    bits = int(size - 1).bit_length()
    step = 2 ** max(6, bits if bits <= 9 else bits - 3)
    return -(-int(size) // step) * step


def _worth_cutting(problem: Problem) -> bool:
    """A history that shares its profile with no other only gains runs by being cut."""
    return 2 * len(problem.profiles) <= len(problem.histories.counts)


def _pieces(problem: Problem, histories: Histories, cutting: bool) -> Pieces:
    layout = problem.layout
    structure = layout.skeleton.structure
    if not (cutting and _worth_cutting(problem)):
        return cut(histories, structure, None)
    if "revealed" not in layout.memo:
        layout.memo["revealed"] = revealed(structure)
    pieces = cut(histories, structure, layout.memo["revealed"])
    return pieces if len(pieces.runs.start) <= max(len(histories.counts), 64) else cut(histories, structure, None)


def _block(problem: Problem, part: slice, by_history: bool, cutting: bool, least_profiles: int) -> Block:
    layout, histories = problem.layout, problem.modelled.take(part)
    points, log_weights = problem.nodes
    low, high = int(histories.profile[0]), int(histories.profile[-1])
    which = np.minimum(np.arange(low, max(high + 1, low + least_profiles)), high)
    real, nodes = len(histories.counts), len(points)
    histories = everyone = histories._replace(profile=histories.profile - low)
    if layout.likelihood != "first_capture":
        never = problem.never_seen(which)._replace(profile=np.arange(len(which)))
        everyone = Histories(*map(np.concatenate, zip(histories, never, strict=True)))
    pieces = _at_nodes(_pieces(problem, everyone, cutting), nodes)
    of_data = pieces.history < real * nodes
    population = lost = None
    if layout.likelihood != "first_capture":
        seen = np.where(np.arange(len(which)) <= high - low, problem.seen[which], 0)
        seen[0] *= part.start == 0 or problem.histories.profile[part.start - 1] != low
        group = problem.group[which]
        unseen = layout.places(Role.UNSEEN)[group] if layout.likelihood == "full" else None
        constant = np.array(problem.constant * (part.start == 0))
        reads = pieces.read[~of_data].reshape(len(which), nodes)
        population = Population(reads, never.codes, seen, group, problem.pool[group], unseen, constant)
        lost = histories.take(histories.lost) if problem.histories.lost.any() else None
    read, unit = pieces.read[of_data], pieces.history[of_data]
    if nodes == 1 and not problem.profiles.numbers and high - low + 1 == len(layout.classes):
        frame = layout.report_frame
    else:
        names = layout.skeleton.needs.varying_by_animal
        frame = layout.frame(quadrature.at_nodes(problem.profiles.take(which), names, points))
    caught = _caught(problem, part, which, high - low + 1) if layout.counting else None
    if by_history or nodes > 1:
        return Block(frame, pieces.runs, read, unit, histories.counts, log_weights, population, lost, caught)
    counts = np.bincount(read, histories.counts[unit], len(pieces.runs.read_run))
    return Block(frame, pieces.runs, None, None, counts, log_weights, population, lost, caught)


def _caught(problem: Problem, part: slice, profiles: Ints, real: int) -> Caught:
    """Past the first `real`, the profiles only fill the block out."""
    histories, group, counting = problem.histories.take(part), problem.group[profiles], problem.layout.counting
    assert counting is not None
    owned = np.arange(len(profiles)) < real
    animals = np.bincount(histories.profile, histories.counts, len(problem.profiles))[profiles]
    own, share = problem.caught(part)[profiles] * owned[:, None, None], animals * owned / problem.seen_by_group[group]
    unseen = None if counting.unseen is None else counting.unseen[group]
    return Caught(own, problem.caught_by_group[group], share, group, unseen)


def _at_nodes(pieces: Pieces, nodes: int) -> Pieces:
    """Every run, read and piece once for each node."""
    if nodes == 1:
        return pieces
    runs, node = pieces.runs, np.arange(nodes)
    count, reads = len(runs.start), len(runs.read_run)
    copies = Runs(
        (runs.profile * nodes + node[:, None]).ravel(),
        np.tile(runs.start, nodes),
        np.tile(runs.state, nodes),
        np.tile(runs.codes, (nodes, 1)),
        (runs.read_run + count * node[:, None]).ravel(),
        np.tile(runs.read_time, nodes),
        np.tile(runs.read_code, nodes),
    )
    return Pieces(
        copies, (pieces.history[:, None] * nodes + node).ravel(), (pieces.read[:, None] + reads * node).ravel()
    )
