"""The hidden Markov chain that both backends compute on, as plain arrays.

A backend fills a table of weights with axes (profile, occasion, column). A profile is a set of animals that share
every weight. On each occasion, an animal takes one edge of `entry`, one of `look`, then one of each of `moves`, all
with that occasion's weights.
"""

from typing import NamedTuple

from mrdsl.arrays import Bools, Ints


class Edges(NamedTuple):
    """One step. Every edge is listed, staying put included."""

    source: Ints
    target: Ints
    column: Ints  # of the table of weights


class Chain(NamedTuple):
    """The last state is "not yet". Its weights need not sum to 1, but no history ends in it."""

    base: Ints  # for each state, the spec's state that it is a copy of (ages expand states); -1 for "not yet"
    entry: Edges | None  # None under first_capture, where the first sighting leads out of "not yet"
    look: Edges
    look_code: Ints  # the code of each edge of `look`: 0 for unseen, -1 for not looked for (stays put, weight 1)
    moves: tuple[Edges, ...]
    first_sum: int = 2**15  # a code from this one on is the last of a lost animal, and repeats the edges of several

    @property
    def outcomes(self) -> Bools:
        """The edges of `look` of which an animal that is looked for takes exactly one."""
        return (self.look_code >= 0) & (self.look_code < self.first_sum)


class Runs(NamedTuple):
    """Forward passes, and the probabilities that are read from them.

    A run is put in `state` as occasion `start` begins, and then follows `codes`. A read is the log of the probability
    of its run's codes before `read_time` and of `read_code` at that time. So one run serves many pieces of history.
    """

    profile: Ints
    start: Ints
    state: Ints
    codes: Ints  # (run, occasion)
    read_run: Ints  # reads are sorted by run, then by time
    read_time: Ints
    read_code: Ints
