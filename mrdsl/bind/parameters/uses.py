"""Where a weight or a parameter is used: on which edges, and on which occasions."""

from typing import Literal, NamedTuple

import numpy as np

from mrdsl.arrays import Bools, Ints
from mrdsl.bind.structure.states import Slot, Structure
from mrdsl.data.timeline import Timeline
from mrdsl.language.ir.expressions import SESSION
from mrdsl.language.ir.sites import Site, over_intervals

# In a session: on each occasion; on its first, as entry; on its last, as a move; or on both of those.
When = Literal["each", "opening", "closing", "ends"]


class Use(NamedTuple):
    """Where a site is evaluated."""

    slots: tuple[Slot, ...]
    first: int  # its first and last occasions, from 0
    last: int
    arriving: bool = False  # it is in entry, where dt is the interval before the occasion
    when: When = "each"  # always, where the data have no sessions

    @property
    def clock(self) -> str:
        """What `time` counts. In what is used once a session, it counts the sessions."""
        return "time" if self.when == "each" else SESSION

    def snapped(self, time: Timeline) -> Ints:
        """For each occasion, the one of its session on which the site is used."""
        opening, closing = time.openings[time.session], time.closings[time.session]
        ends = np.where(time.opens, opening, closing)
        return {"each": np.arange(time.count), "opening": opening, "closing": closing, "ends": ends}[self.when]

    def applies(self, time: Timeline) -> Bools:
        occasions = np.arange(time.count)
        return (self.first <= occasions) & (occasions <= self.last) & (self.snapped(time) == occasions)

    def times(self, time: Timeline) -> Ints:
        """An occasion on which a site does not apply repeats one on which it does, so that no new value arises."""
        return self.snapped(time)[np.clip(np.arange(time.count), min(self.first, self.last), self.last)]

    def youngest(self, time: Timeline) -> int:
        return 0 if time.has_sessions else self.first


def use_of(site: Site, slots: tuple[Slot, ...], structure: Structure, time: Timeline) -> Use:
    latent, last = structure.chain.entry is not None, time.count - 1
    if site.kind == "look":
        use = Use(slots, int(not latent and not structure.columns.mix_look.size), last)
    elif site.kind == "move":
        use = Use(slots, 0, before_last_session(time), when="closing")
    elif over_intervals(site.expr):
        use = Use(slots, 0, last, when="ends")
    else:
        use = Use(slots, 0, last, latent, "opening")
    return use if time.has_sessions else use._replace(when="each")


def before_last_session(time: Timeline) -> int:
    return max(int(time.openings[-1]) - 1, 0)
