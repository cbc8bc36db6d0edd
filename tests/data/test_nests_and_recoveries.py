"""Files that hold no capture histories, and become them."""

import pandas as pd
import pytest

import mrdsl

NESTS = "/* two plots */\nNest survival group=1;\n1 3 3 0 2 0.5;\n/* B */ 2 2 5 1 1 1.5;\n"
NESTS += "nest survival group = 2;\n3 4 5 1 1 2;\n"
HISTORIES = ["active active active . .", "0 active . . failed", "0 0 active active failed"]
MATRIX = "recovery matrix group=1;\n5 3 1;\n4 2;\n50 40;\nrecovery matrix group=2;\n1 0 0;\n0 0 2;\n10 20;\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, name="file.inp"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


def test_marks_nest_records(saved):
    frame = mrdsl.read(saved(NESTS), groups={"plot": ["N", "S"]}, covariates=["cover"]).to_frame()
    assert frame.to_dict("list") == {"ch": HISTORIES, "freq": [2, 1, 1], "plot": list("NNS"), "cover": [0.5, 1.5, 2]}


@pytest.mark.parametrize("as_file", [False, True])
def test_rmarks_nest_records(as_file, saved):
    days = {"FirstFound": [1, 2, 3], "LastPresent": [3, 2, 4], "LastChecked": [3, 5, 5], "Fate": [0, 1, 1]}
    table = pd.DataFrame({"id": list("ABC"), **days, "Freq": [2, 1, 1], "cover": [0.5, 1.5, 2]})
    source = saved(table.to_csv(index=False), "nests.csv") if as_file else table
    frame = mrdsl.read(source).to_frame()
    assert (list(frame.ch), list(frame.freq), list(frame.cover)) == (HISTORIES, [2, 1, 1], [0.5, 1.5, 2])
    assert mrdsl.read(source, where="cover > 1").animals == 2


def test_a_recovery_matrix(saved):
    frame = mrdsl.read(saved(MATRIX), groups={"sex": ["F", "M"]}).to_frame()
    found = {(row.sex, row.ch.replace(" ", "")): row.freq for row in frame.itertuples()}
    females = {"110000": 5, "100100": 3, "100001": 1, "100000": 41, "001100": 4, "001001": 2, "001000": 34}
    males = {"110000": 1, "100000": 9, "001001": 2, "001000": 18}
    assert found == {("F", h): n for h, n in females.items()} | {("M", h): n for h, n in males.items()}


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ("Nest survival group=1;\n1 3 3 0 1;\n4 2 5 1 1;\n", 3, "not in order"),
        ("Nest survival group=1;\n1 3 3 1 1;\n", 2, "yet was active"),
        ("Nest survival group=1;\n1 3 4 2 1;\n", 2, "neither 0 nor 1"),
        ("Nest survival group=1;\n1 3.5 4 1 1;\n", 2, "not a day"),
        ("recovery matrix group=1;\n5 3 1;\n4;\n50 40;\n", 3, "has 1 numbers"),
        ("recovery matrix group=1;\n5 3;\n4;\n7 40;\n", 2, "only 7 were marked"),
        ("recovery matrix group=1;\n5 3 1;\n4 2;\n1;\n", 4, "numbers marked"),
    ],
)
def test_slips_are_refused_with_their_line(text, line, message, saved):
    with pytest.raises(mrdsl.MrdslError, match=message) as refused:
        mrdsl.read(saved(text))
    assert refused.value.faults[0].span.line == line


@pytest.mark.parametrize("spec", ["cjs", "popan", "multistate", "known_fate", "live_dead"])
@pytest.mark.parametrize(("text", "right"), [(NESTS, "nest_survival"), (MATRIX, "brownie or dead_recoveries")])
def test_a_spec_of_another_kind_names_the_right_one(spec, text, right, saved):
    with pytest.raises(mrdsl.MrdslError, match=right):
        mrdsl.load(spec).bind(saved(text))


def test_histories_are_not_nests():
    with pytest.raises(mrdsl.MrdslError, match="FirstFound"):
        mrdsl.load("nest_survival").bind([[1, 0, 1], [1, 1, 0]])


def test_nest_records_are_known_without_their_heading(saved):
    data = mrdsl.read(saved("1 9 9 0 1;\n5 5 9 1 1;\n6 40 40 0 1;\n9 32 32 0 1;\n3 15 16 1 1;\n"))
    assert (data.occasions, data.codes) == (40, ("0", "active", "failed")) and "nest records" in data.notes[0]
