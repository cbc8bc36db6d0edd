"""Words as codes, and histories as places among them."""

from collections.abc import Sequence

import numpy as np

from mrdsl.arrays import Ints
from mrdsl.data.limits import check_size
from mrdsl.data.records import NOT_LOOKED_FOR


def is_zero(code: str) -> bool:
    return set(code) == {"0"}


def coded(words: Sequence[str], index: Ints, source: str) -> tuple[tuple[str, ...], Ints]:
    """Sorted codes, zeros first, and `index` pointing into them. Dots are occasions not looked for."""
    codes = sorted({word for word in words if word.strip(".")}, key=lambda code: (not is_zero(code), len(code), code))
    check_size(len(codes), "different codes", source)
    places = {code: i for i, code in enumerate(codes)}
    return tuple(codes), np.array([places.get(word, NOT_LOOKED_FOR) for word in words], np.int16)[index]


def regrouped(codes: Sequence[str], characters: Ints, width: int, source: str) -> tuple[tuple[str, ...], Ints]:
    """Single characters joined `width` at a time."""
    words, index = [""], np.zeros((len(characters), characters.shape[1] // width), np.int32)
    letters = [".", *codes]
    for offset in range(width):
        index = index * len(letters) + characters[:, offset::width] + 1
        present = np.zeros(len(words) * len(letters), bool)
        present[index] = True
        words = [words[i // len(letters)] + letters[i % len(letters)] for i in np.flatnonzero(present).tolist()]
        check_size(len(words), "different codes", source)
        index = (np.cumsum(present, dtype=np.int32) - 1)[index]
    return coded(words, index, source)
