"""Bad specs: each in bad/ beside its message, the limits, and damaged copies of the library."""

import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mrdsl.errors import SpecError
from mrdsl.language.analyse import analyse
from mrdsl.language.syntax.library import library_file, library_names, text_source
from mrdsl.output.show.describe import describe

BAD = sorted((Path(__file__).parent / "bad").glob("*.mr"))
CHILD = "model m extends cjs\n"


@pytest.mark.parametrize("path", BAD, ids=lambda path: path.stem)
def test_stored_message(path):
    with pytest.raises(SpecError) as caught:
        analyse(text_source(path.read_text(encoding="utf-8"), path.name))
    assert f"{caught.value}\n" == path.with_suffix(".txt").read_text(encoding="utf-8")


def seen_with(weight):
    return f"observations {{ alive -> 1 : {weight} }}\n"


def many(pattern, count):
    return "".join(pattern.format(i=i, j=i + 1) for i in range(count))


TOO_MUCH = {
    "file": ("#" * 300_000, "too long"),
    "sum": (seen_with("p" + " + p" * 20_000), "deep"),
    "signs": (seen_with("-" * 5_000 + "p"), "deep"),
    "lets": (seen_with("a0") + many("let a{i} = a{j} * 1\n", 2_000), "deep"),
    "macros": (seen_with("f0(p)") + many("let f{i}(x) = f{j}(x)\n", 2_000), "deep"),
    "doubling": (seen_with("a0") + many("let a{i} = a{j} * a{j}\n", 60), "parts"),
    "states": ("states { " + many("s{i}, ", 300) + "}", "200 states"),
    "edges": ("states { " + many("s{i}, ", 190) + "\nall = " + many("s{i}, ", 190) + "dead }\n"
              "transitions { all -> all : 0 }", "edges"),
    "terms": ("parameters { p : probability ~ " + many("x{i} * ", 40) + "y }", "terms"),
}  # fmt: skip


@pytest.mark.parametrize("case", TOO_MUCH)
def test_limits(case):
    text, message = TOO_MUCH[case]
    with pytest.raises(SpecError, match=message):
        analyse(text_source(CHILD + text))


PIECES = [re.findall(r"\w+|->|\s+|.", re.sub("#.*", "", library_file(name).text)) for name in library_names()]
WORDS = sorted({piece for pieces in PIECES for piece in pieces} | {*"\"'[].|\0é²", "free", "last", "1e999", "-1"})


@settings(max_examples=300)
@given(st.randoms(use_true_random=False))
def test_a_damaged_spec_is_a_graph_or_an_error_with_a_place(random):
    pieces = list(random.choice(PIECES))
    for _ in range(random.randint(1, 3)):
        at = random.randrange(len(pieces))
        pieces[at : at + random.randint(0, 1)] = [random.choice(random.choice([WORDS, pieces, [""]]))]
    try:
        assert describe(analyse(text_source("".join(pieces)))).startswith("Model")
    except SpecError as error:
        assert error.faults[0].span and str(error)
