"""The chance of being caught in a closed session, and the numbers present that follow from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from mrdsl.arrays import Tensor
from mrdsl.bind.derive.scope import Census
from mrdsl.bind.derive.sessions import as_census
from mrdsl.bind.layout import Layout
from mrdsl.bind.parameters.frame import Sessions
from mrdsl.bind.work.blocks import Block


def _missed_so_far(missed: Tensor, sessions: Sessions) -> Tensor:
    """On each occasion of the session up to this one. Both are (occasion, column, profile)."""

    def occasion(before: Tensor, now: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        after = jnp.where(now[1] > 0, 1.0, before) * now[0]
        return after, after

    missed = jnp.where(sessions.looked.transpose(1, 2, 0) > 0, missed, 1.0)
    return jax.lax.scan(occasion, jnp.ones_like(missed[0]), (missed, sessions.opens))[1]


def first_chance(missed: Tensor, sessions: Sessions) -> Tensor:
    """Of being looked for, having been missed on the session's earlier occasions. Both (column, occasion, profile)."""
    so_far = _missed_so_far(missed.transpose(1, 0, 2), sessions).transpose(1, 0, 2)
    return jnp.where(sessions.opens[:, None] > 0, 1.0, jnp.roll(so_far, 1, axis=1)) * sessions.looked.T


def never_caught(layout: Layout, table: Tensor, block: Block) -> Tensor:
    """1 - p*, by (profile, session, kind)."""
    assert layout.counting is not None and block.frame.sessions is not None
    so_far = _missed_so_far(table[:, layout.counting.missed], block.frame.sessions)
    # Detection has no (1 | id), so any node will do.
    return so_far[layout.covariates.time.closings].transpose(2, 0, 1)[:: len(block.log_weights)]


class SessionTotals(NamedTuple):
    """Each is (group, session, kind). Those of several blocks add up."""

    present: Tensor
    variance: Tensor

    def census(self, layout: Layout) -> Census:
        return as_census(layout, jnp, self.present[None])

    def relative_variance(self) -> Tensor:
        return (self.variance / jnp.where(self.present > 0, self.present, 1.0) ** 2).ravel()

    def ever_seeable(self) -> Tensor:
        return self.present.ravel()


def session_totals(layout: Layout, table: Tensor, theta: Tensor, excess: Tensor, block: Block) -> SessionTotals:
    """`excess`, all 0, stands for the chance part of each number caught: its derivative carries that error."""
    caught, counting = block.caught, layout.counting
    assert caught is not None and counting is not None
    if caught.unseen is not None:
        present = caught.own + caught.share[:, None, None] * jnp.exp(theta[caught.unseen]) * (caught.unseen >= 0)
        variance = 0 * present
    else:
        chance = jnp.where(caught.own > 0, 1 - never_caught(layout, table, block), 1.0)
        present = caught.own / chance * (1 + excess.reshape(counting.possible.shape)[caught.group])
        variance = caught.own * (1 - chance) / chance**2
    return SessionTotals(*(jax.ops.segment_sum(x, caught.group, layout.group_count) for x in (present, variance)))
