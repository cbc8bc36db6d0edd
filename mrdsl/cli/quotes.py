"""Quotes that the shell left in. Windows' cmd.exe knows only double ones, and no shell knows curly ones."""

import os
import re
from collections.abc import Sequence

from mrdsl.errors import Fault, MrdslError

_CLOSING = {"'": "'", "‘": "’", "“": "”"}
# A quote opens a word, or the value after a name: 'sex=M,F', --groups='sex=M,F' or sex='M,F'.
_OPENING = re.compile(r"([\w-]+=)?(['‘“])(.*)", re.DOTALL)


def without_stray_quotes(words: Sequence[str]) -> list[str]:
    """The words that a shell which knew those quotes would have given. `'phi`, `~` and `time'` become one."""
    found, waiting = [], list(words)
    while waiting:
        word = waiting.pop(0)
        opened = _OPENING.fullmatch(word)
        if not opened or os.path.exists(word):
            found.append(word)
            continue
        name, closing, text = opened[1] or "", _CLOSING[opened[2]], opened[3]
        if closing in text[:-1]:
            found.append(word)  # the quotes are part of what was meant
            continue
        while not text.endswith(closing):
            if not waiting or waiting[0].startswith("--"):
                remedy = 'Use double quotes, which every shell knows: --set "phi ~ time".'
                raise MrdslError(Fault(f"the quote in {word} is never closed", None, remedy))
            text += " " + waiting.pop(0)
        found.append(name + text[:-1])
    return found
