"""Writing and storing lose nothing, and damaged files end in our errors."""

import json
import shlex
from argparse import ArgumentParser
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from mrdsl.cli.data import configure
from mrdsl.cli.data_options import data_from
from mrdsl.data.coding import for_codes, own_codes
from mrdsl.data.dataset import Data
from mrdsl.data.reader import read
from mrdsl.data.records import Column
from mrdsl.data.store import from_json, to_json
from mrdsl.data.summary import summary, summary_text
from mrdsl.data.timeline import Timeline
from mrdsl.data.write import write
from mrdsl.errors import DataError

DIGITS = st.sampled_from([0, 0, 0, 1, 1, 3, 9, 12])


@st.composite
def data_sets(draw, levels):
    codes = draw(st.sampled_from([("0", "1"), ("0", "A", "B"), ("00", "10", "01", "11")]))
    rows, occasions = draw(st.integers(1, 6)), draw(st.integers(2, 5))

    def several(values, size=rows):
        return np.array(draw(st.lists(values, min_size=size, max_size=size)))

    histories = several(st.integers(-1, len(codes) - 1), rows * occasions).reshape(rows, occasions)
    histories[np.arange(rows), several(st.integers(0, occasions - 1))] = 1
    columns = {
        "kind": Column(several(st.sampled_from(levels)), None, levels),
        "mass": Column(None, several(st.floats(-1e9, 1e9))),
    }
    counts, intervals = several(st.floats(0.001, 1e6)), several(st.floats(0.1, 9), occasions - 1)
    rain = {"rain": Column(None, several(st.floats(0, 9), occasions))}
    return Data(
        codes,
        histories,
        counts,
        several(st.booleans()),
        np.arange(rows) + 1,
        Timeline(occasions, tuple(intervals)),
        columns,
        rain,
    )


def contents(data):
    arrays = (data.histories, data.counts, data.lost, data.intervals, data.occasion_columns["rain"].numbers)
    return [array.tolist() for array in arrays], data.columns["kind"].words(), data.columns["mass"].numbers.tolist()


def written_and_read(data, path):
    configure(parser := ArgumentParser())
    options = shlex.split(write(data, path)[-1].partition(" with: ")[2])
    return for_codes(data_from(parser.parse_args([str(path), *options])), data.codes)


@given(data_sets(("Mâle", 'a "b", c; d', "=1+1", "'tis", "@x")))
def test_csv(tmp_path, data):
    assert contents(written_and_read(data, tmp_path / "out.csv")) == contents(data)
    assert ",=" not in (tmp_path / "out.csv").read_text(encoding="utf-8")


@given(data_sets(("M", "old F", "7")))
def test_inp(tmp_path, data):
    assert contents(written_and_read(data, tmp_path / "out.inp")) == contents(data)


@given(data_sets(("M", "F")))
def test_json(data):
    assert contents(from_json(json.loads(json.dumps(to_json(data), allow_nan=False)))) == contents(data)


def test_json_keeps_doubts_and_refuses_damage(load):
    data = load("ch,a,b\n01,1,NA\n11,2g,1\n10,3,2\n")
    back = from_json(stored := json.loads(json.dumps(to_json(data), allow_nan=False)))
    assert (back.columns["a"].doubt, back.reading) == (data.columns["a"].doubt, data.reading)
    with pytest.raises(DataError):
        from_json(stored | {"counts": [1]})


def test_html_is_escaped(load):
    assert "<b>" not in load("ch,kind\n01,<b>\n11,c\n")._repr_html_()


def test_the_command_never_writes_over_its_input(tmp_path, cli):
    (path := tmp_path / "a.csv").write_text("ch\n101\n")
    assert (cli("data", path, "-o", path)[0], path.read_text()) == (2, "ch\n101\n")


SAMPLES = [
    "/* a */\n0110 1;\n1001 -2;\n1.01 3;\n",
    "ch,freq,sex,mass\n0110,1,M,2.5\n1001,2,F,3\n0011,1,F,4\n",
    "y1;y2;y3;mass\n0;1;1;2,5\n1;0;1;3\n",
    "0 1 1\n1 0 1\n1 1 0\n",
    "H: H: S: $COV:sex\n0 1 2 M\n1 1 3 F\n",
    "id,date,mass\na,2014-01-15,2\na,2014-02-15,3\nb,2014-01-15,\n",
]
PIECES = ["", *"01.,;\t\n \"'-#!²é\0", "/*", "*/", "NA", "1e999", "1E+06", "9" * 30, "ch", "\n\n"]
EDITS = st.tuples(st.integers(0, 60), st.integers(0, 12), st.sampled_from(PIECES))


@settings(max_examples=400)
@given(st.sampled_from(SAMPLES), st.lists(EDITS, max_size=4))
def test_damaged_files_end_in_a_result_or_our_error(load, text, edits):
    for at, length, piece in edits:
        text = text[:at] + piece + text[at + length :]
    with suppress(DataError):
        data = load(text)
        found = summary(for_codes(data, own_codes(data)))
        assert json.dumps(found, allow_nan=False) and summary_text(found) and (data.counts > 0).all()


SHAPES = array_shapes(min_dims=2, max_dims=2, max_side=7)


@settings(max_examples=300)
@given(arrays(st.sampled_from(["i1", "u8", "i8"]), SHAPES, elements=DIGITS, fill=st.nothing()))
def test_a_matrix_of_digits_is_read_as_its_text_would_be(matrix):
    def reading(source):
        try:
            fields = vars(data := read(source)) | {"columns": list(data.columns)}
        except DataError as error:
            return str(error)
        return {name: (x.dtype, x.tolist()) if isinstance(x, np.ndarray) else x for name, x in fields.items()}

    assert reading(matrix) == reading(matrix.astype(str))
