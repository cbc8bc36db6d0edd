"""One small data set in every layout, saved in every way."""

import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

from mrdsl.data.coding import for_codes
from mrdsl.data.files.table import read_table
from mrdsl.data.reader import read
from mrdsl.errors import DataError

ANIMALS = [("0110", "M", 2.5), ("1001", "F", 3.25), ("0011", "F", 4.0), ("1100", "M", 1.5), ("0101", "M", 2.0)]
GROUPS = {"groups": {"sex": ["M", "F"]}, "covariates": ["weight"]}
NAMED = {"covariates": ["sex", "weight"]}


def rows(form):
    return "".join(form(h, s, w) + "\n" for h, s, w in ANIMALS)


def flags(sex):
    return "1 0" if sex == "M" else "0 1"


LOG = "".join(f"a{h},{2001 + t},{s},{w}\n" for h, s, w in ANIMALS for t in range(4) if h[t] == "1")
TABLES = {
    "ch": ("ch,sex,weight\n" + rows(lambda h, s, w: f"{h},{s},{w}"), {}),
    "other name": ("record,sex,weight\n" + rows(lambda h, s, w: f"{h},{s},{w}"), {}),
    "no header": (rows(lambda h, s, w: f"{h},{s},{w}"), NAMED),
    "wide": ("sex,y1,y2,y3,y4,weight\n" + rows(lambda h, s, w: f"{s},{','.join(h)},{w}"), {}),
    "years": ("2001,2002,2003,2004,sex,weight\n" + rows(lambda h, s, w: f"{','.join(h)},{s},{w}"), {}),
    "numbered": ("1,2,3,4,sex,weight\n" + rows(lambda h, s, w: f"{','.join(h)},{s},{w}"), {}),
    "months": ("May,June,July,Aug,sex,weight\n" + rows(lambda h, s, w: f"{','.join(h)},{s},{w}"), {}),
    "matrix": (rows(lambda h, s, w: f"{','.join(h)},{s},{w}"), NAMED),
    "log": ("id,year,sex,weight\n" + LOG, {}),
}
LAYOUTS = TABLES | {
    "inp": ("/* two\nlines */\n" + rows(lambda h, s, w: f"/* a; b */ {h} {flags(s)} {w};"), GROUPS),
    "inp over lines": (rows(lambda h, s, w: f"{h}\n  {flags(s)}\n  {w} ;"), GROUPS),
    "inp on one line": (rows(lambda h, s, w: f"{h} {flags(s)} {w};").replace("\n", " "), GROUPS),
    "inp without semicolons": (rows(lambda h, s, w: f"{h} {flags(s)} {w}"), GROUPS),
    "headed": ("H: H: H: H: S: $COV:sex weight\n" + rows(lambda h, s, w: f"{' '.join(h)} 1 {s} {w}"), {}),
    "codes apart": ("ch,sex,weight\n" + rows(lambda h, s, w: f"{' '.join(h)},{s},{w}"), {}),
    "row names": ('"ch" "sex" "weight"\n' + rows(lambda h, s, w: f'"r{h}" "{h}" "{s}" {w}'), {}),
    "kept as text": ("ch,sex,weight\n" + rows(lambda h, s, w: f"'{h},{s},{w}"), {}),
}
SAVINGS = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "Windows": lambda text: text.replace("\n", "\r\n").encode(),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "empty rows": lambda text: text.replace("\n", " \n\n").encode(),
    "title": lambda text: ("Étude of the river birds, spring survey\n\n".replace(",", "") + text).encode("cp1252"),
}
DIALECTS = {
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t").replace(".", ","),
    "spaces": lambda text: text.replace(",", "  "),
    "stray spaces": lambda text: text.replace(",", " , "),
    "margins": lambda text: text.replace("\n", ",,\n") + ",,,,\n",
    "trailing semicolon": lambda text: text.replace(",", ";").replace("\n", ";\n"),
    "declared": lambda text: "sep=;\n" + text.replace(",", ";"),
    "capitals": str.upper,
}


def understood(data):
    columns = {name.lower(): column for name, column in data.columns.items()}
    histories = map(data.history_text, range(len(data.counts)))
    assert data.counts.tolist() == [1] * 5
    return list(zip(histories, columns["sex"].text, columns["weight"].numbers, strict=True))


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_however_saved(load, layout, saving):
    text, options = LAYOUTS[layout]
    assert understood(load(SAVINGS[saving](text), **options)) == ANIMALS


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("layout", TABLES)
def test_every_table_in_every_dialect(load, layout, dialect):
    text, options = TABLES[layout]
    assert understood(load(DIALECTS[dialect](text), **options)) == ANIMALS


def test_frames_and_arrays():
    frame = pd.DataFrame(ANIMALS, columns=["ch", "sex", "weight"])
    assert understood(read(frame)) == understood(read(read(frame).to_frame())) == ANIMALS
    matrix = np.array([[*map(int, h)] for h, _, _ in ANIMALS])
    for source in (matrix, matrix * 1.0, matrix > 0, matrix.tolist(), pd.DataFrame(matrix), list(frame.ch), frame.ch):
        assert for_codes(read(source), "01").histories.tolist() == matrix.tolist()


def test_a_workbook_needs_its_sheet_named_and_keeps_formatted_zeros(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Birds")
    for row in (["River birds"], [], ["ch", "sex", "weight"], *([int(h), s, w] for h, s, w in ANIMALS)):
        sheet.append(row)
    for cell in sheet["A"]:
        cell.number_format = "0000"
    book.save(path := tmp_path / "book.xlsx")
    with pytest.raises(DataError, match="--sheet"):
        read(path)
    assert understood(read(path, sheet="birds")) == ANIMALS
    assert read(path, sheet=2).lines.tolist() == [4, 5, 6, 7, 8]


def test_counts_groups_and_lines(load):
    data = load("/* a\nb */\n101 2.5 -1;\n\n011 0 3;\n", groups={"age": [2, 1], "site": ["x", "x"]})
    assert (data.counts.tolist(), data.lost.tolist()) == ([2.5, 1, 3], [False, True, False])
    assert data.lines.tolist() == [3, 3, 5]
    assert data.columns["age"].numbers is None and data.columns["age"].factor()[0] == ("2", "1")


def test_covariates_of_occasions(load, tmp_path):
    (path := tmp_path / "weather").write_text("year;rain\n2004;4,5\n2001;1,5\n2002;2\n2003;3\n2000;9\n")
    data = load(TABLES["log"][0], occasion_file=path, occasion={"flood": [0, 1, 0]}, intervals=[1, 0.5, 2])
    assert data.occasion_columns["rain"].numbers.tolist() == [1.5, 2, 3, 4.5]
    assert (data.occasion_columns["flood"].words(), data.intervals.tolist()) == (["0", "1", "0"], [1, 0.5, 2])


def test_a_raw_table(tmp_path):
    (path := tmp_path / "pairs").write_text("Pairs\n\nmale;female;year\nm1;f1;2001\nm2;f2;2002\nm1;f2;2003\n")
    table = read_table(path)
    assert (table.columns[table.find("Female")].values(), table.lines.tolist()) == (["f1", "f2", "f2"], [4, 5, 6])


def test_text_is_read_without_pandas(tmp_path):
    (path := tmp_path / "a.inp").write_text("101 1;\n")
    code = f"import sys, mrdsl; mrdsl.read({str(path)!r}); sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
