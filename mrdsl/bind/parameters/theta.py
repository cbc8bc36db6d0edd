"""Theta, the vector that backends work on, in the making."""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from mrdsl.arrays import Ints


class Role(IntEnum):
    COEFFICIENT = 0
    LOG_SD = 1
    DEVIATE = 2  # of a random effect, standard normal
    SWITCH = 3  # an indicator: 0 or 1
    UNSEEN = 4  # the log of the number never seen, under the full likelihood
    CORRELATION = 5  # of two random effects: the logit of its place between -1 and 1


@dataclass
class Deviates:
    """Those of one random effect. Another parameter may share them, or be correlated with them."""

    log_sd: int
    axes: frozenset[str]  # none for an effect of the animal, which is integrated out
    places: dict[tuple[str, ...], int] = field(default_factory=dict)  # by its levels, in the order of the axes' names
    correlation: int | None = None  # with the effect that follows it


@dataclass
class Theta:
    roles: list[Role] = field(default_factory=list)
    owners: list[str] = field(default_factory=list)
    deviates: dict[str, Deviates] = field(default_factory=dict)  # by their names, as phi.z_time

    def add(self, role: Role, owner: str, count: int) -> Ints:
        self.roles += [role] * count
        self.owners += [owner] * count
        return np.arange(len(self.roles) - count, len(self.roles))
