"""Files as biologists keep them. Most hold the same animals, so the right reading is known beforehand."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mrdsl.data.coding import for_codes, own_codes
from mrdsl.data.reader import read
from mrdsl.errors import DataError

KINDS = ["11010", "10100", "01101", "00111", "11111", "10000", "01000", "00010", "10011", "01100", "11000", "00110"]
BIRDS = KINDS * 4
YEARS = "2019,2020,2021,2022,2023"


def wide(header, row):
    return header + "\n" + "".join(row(i, history) + "\n" for i, history in enumerate(BIRDS))


def log(header, row, absences=False):
    """`row` is given the bird, the occasion from 0, and the history."""
    rows = [(i, t, h) for i, h in enumerate(BIRDS) for t in range(5) if h[t] == "1" or (absences and "1" in h[:t])]
    return header + "\n" + "".join(row(*cells) + "\n" for cells in rows)


def cells(history, seen="1", unseen="0"):
    return ",".join(seen if code == "1" else unseen for code in history)


def is_last(t, history):
    return t == history.rindex("1")


def settled(data):
    return for_codes(data, own_codes(data))


def histories(data):
    data = settled(data)
    return data.history_texts(data.histories)


def by_year(header, value, absences=False):
    return log(f"ring,year,{header}", lambda i, t, h: f"r{i},{2019 + t},{value(i, t, h)}", absences)


def by_time(names):
    return log("ring,session", lambda i, t, h: f"r{i},{names[t]}")


PLAIN = wide(f"ring,{YEARS}", lambda i, h: f"r{i},{cells(h)}")
TOTALS = ",".join(str(sum(h[t] == "1" for h in BIRDS)) for t in range(5))
RADIOS = wide("ch,freq", lambda i, h: f"{h},{150 + i / 80:.3f}")
TALLIED = wide("ch,N", lambda i, h: f"{h},{h.count('1')}")
FLAGGED = by_year("contact", lambda i, t, h: "NY"[int(h[t])], absences=True)
FOREIGN = by_year("visto", lambda i, t, h: ["nunca", "claro"][int(h[t])], absences=True)
ODD_FIRST = f"old-1,{BIRDS[0]},unknown,heavy\n" + wide("", lambda i, h: f"B{i},{h},{'MF'[i % 2]},2{i}" * (i > 0))
DIED = by_year("fate", lambda i, t, h: "died" if is_last(t, h) and i < 5 else "released")


@pytest.mark.parametrize(
    ("content", "message", "settles"),
    [
        (RADIOS, "(?s)fractions.*--count none", {"count": "none"}),
        (TALLIED, "(?s)number of captures.*--count none", {"count": "none"}),
        (FLAGGED, "--code contact", {"code": "contact"}),
        (FOREIGN, '--where "visto != nunca"', {"where": "visto != nunca"}),
        (by_year("hit", lambda i, t, h: "x" * int(h[t]), absences=True), '"hit != NA"', {"where": "hit != NA"}),
        (by_year("hits", lambda i, t, h: int(h[t]) * (1 + i % 3), absences=True), "hits != 0", {"where": "hits > 0"}),
        (ODD_FIRST, r"(?s):1: .*--header none", {"header": "none"}),
        (
            log("fish_code,when,juvenile,male", lambda i, t, h: f"F{i},{2019 + t}-05-20,{i % 2},{i % 3 % 2}"),
            "--id fish_code --time when",
            {"id": "fish_code", "time": "when"},
        ),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_guess_that_the_content_denies_stops_and_its_option_settles_it(load, content, message, settles):
    with pytest.raises(DataError, match=message):
        load(content)
    data = load(content, **settles)
    assert (histories(data), data.animals) == (BIRDS, len(BIRDS))


def test_a_column_of_totals_is_no_occasion(load):
    with pytest.raises(DataError, match="--history 1:3"):
        load("Weir,Dam,Lake,sum\n1,0,1,2\n1,0,0,1\n0,1,1,2\n0,1,0,1\n")


@pytest.mark.parametrize("form", ["{} {};", "{},{}", "{} {}"])
@pytest.mark.parametrize("first", ["A000", "ABBA", "0AB0"])
def test_a_first_record_is_no_header(load, form, first):
    records = [(first, 1500), ("AAB0", 60), ("AA00", 45), ("A0A0", 12), ("B000", 90)]
    assert load("".join(form.format(*record) + "\n" for record in records)).animals == 1707


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (",,3.5,2.1,,\n" + wide("pinger,Weir,Dam,Lake,Fork,Sea", lambda i, h: f"{7100 + i},{cells(h)}"), {}),
        (wide(f"bird,{YEARS},country", lambda i, h: f"b{i},{cells(h)},{'CH' if i == 9 else 'FR'}"), {}),
        (wide(YEARS, lambda i, h: cells(h, "Y", "N")), {}),
        (wide("May,Jun,Jul,Aug,Sep", lambda i, h: cells(h, "Yes", "no")), {}),
        (wide("ch", lambda i, h: h.replace("1", "Y").replace("0", "N")), {}),
        (wide(YEARS, lambda i, h: cells(h, "x", "")), {"recode": {"x": 1}}),
        (wide("", lambda i, h: cells(h, "1", "2")), {"recode": {2: 0}}),
        (wide("ch", lambda i, h: h.translate(str.maketrans("01", "10"))), {"recode": {0: 1, 1: 0}}),
        (wide("ch", lambda i, h: " ".join(h)), {}),
        (PLAIN + f"Total,{TOTALS}\n", {}),
        (PLAIN + f",{TOTALS}\n", {}),
        (wide("ch,freq", lambda i, h: f"{h},1") + "TOTAL,48\n", {}),
        (wide(f"moult,{YEARS}", lambda i, h: f"{['total', 'part', 'none', 'none'][i % 4]},{cells(h)}"), {}),
        (wide("2023,2022,2021,2020,2019", lambda i, h: cells(h[::-1])), {}),
        (wide("y10,y11,y7,y8,y9", lambda i, h: cells(h[3:] + h[:3])), {}),
        (wide("2-Feb-14,15-Jan-14,30-Jan-14,3-Mar-14,1-Apr-14", lambda i, h: cells(h[2] + h[:2] + h[3:])), {}),
        (wide("2019/20,2018/19,2020/21,2021/22,2022/23", lambda i, h: cells(h[1] + h[0] + h[2:])), {}),
        (by_time(["1998/99", "1999/00", "2000/01", "2001/02", "2002/03"]), {}),
        (by_time(["Visit 8", "Visit 9", "Visit 10", "Visit 11", "Visit 12"]), {}),
        (by_time(["Y1V9", "Y1V10", "Y2V1", "Y2V2", "Y10V1"]), {}),
        (by_time(["Nov", "Dec", "Jan", "Feb", "Mar"]), {}),
        (log("tag,Day,Month,Year", lambda i, t, h: f"r{i},{1 + i % 9},{5 + t},2019"), {"period": "month"}),
        (log("tag,j,m,a", lambda i, t, h: f"r{i},23,{5 + t},2019"), {"time": ["j", "m", "a"]}),
        (log("tag,date,time", lambda i, t, h: f"r{i},{2019 + t}-05-01,06:30"), {}),
        (log("tag,year", lambda i, t, h: f"r{i},{2019 + t}") + ",2020\n" * 500, {}),
        (by_year("kind", lambda *_: "Carp") + "z,2018,pike\n", {"where": "kind = carp"}),
        (by_year("mass", lambda *_: 20) + "z,2020,9\nz,2021,\n", {"where": ["mass >= 10", "year != NA"]}),
    ],
    ids=lambda value: str(value)[:24],
)
def test_read_with_no_trip_to_a_spreadsheet(load, content, options):
    assert histories(load(content, **options)) == BIRDS


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (by_year("kind", lambda *_: "carp"), {"where": "kind != crap"}, "Did you mean 'carp'"),
        (by_year("kind", lambda *_: "carp"), {"where": "knid = carp"}, "Did you mean 'kind'"),
        (by_year("kind", lambda *_: "carp"), {"where": "carp"}, "a column, a sign and values"),
        (by_year("kind", lambda *_: "carp"), {"where": "year > 2030"}, "leaves no rows"),
        (by_year("fate", lambda i, t, h: "died"), {"not_released": "fate = died"}, "has a later row"),
        (by_time(["Spring 2019", "Autumn 2019", "Spring 2020", "Autumn 2020", "Spring 2021"]), {}, "comes first"),
        (log("ring,year", lambda i, t, h: f"{f'r{i}' * (t == h.index('1'))},{2019 + t}"), {}, "no id is met twice"),
        ("y1,y2,y3\nY,N,\nN,Y,Y\n", {}, "--blank"),
        ("bird,1,2,3\nA1,1,2,3\nA2,0,1,2\nA3,3,0,1\nA4,1,1,0\n", {}, "--header 1"),
        ("R,2,3,4,never\n22,11,2,0,9\n60,,24,1,35\n78,,,34,44\n80,,,,80\n", {}, "row for the last occasion"),
        ("released,2,3,4,never\n22,11,2,0,9\n60,,24,1,30\n78,,,34,44\n", {}, ":3: .*do not add up"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refused(load, content, options, message):
    with pytest.raises(DataError, match=message):
        load(content, **options)


SUSPECT = {
    "more than one row": (
        wide("Vogel,ch", lambda i, h: f"B{min(i, 45):03},{h}"),
        wide("ch,nest", lambda i, h: f"{h},N{i // 3}"),
    ),
    "stand-ins": (
        log("ring,year", lambda i, t, h: f"{'unberingt' if i < 2 else f'r{i}'},{2019 + t}"),
        log("ring,year", lambda i, t, h: f"{'Bella' if i == 4 else i},{2019 + t}"),
    ),
    "stand-ins for no mark: '0'": (
        log("ring,year", lambda i, t, h: f"{i * (i > 9)},{2019 + t}"),
        log("ring,year", lambda i, t, h: f"{i},{2019 + t}"),
    ),
    "as a measurement": (
        wide("ch,mass", lambda i, h: f"{h},{9999 if i == 3 else 3000 + 9 * i}"),
        wide("ch,day", lambda i, h: f"{h},{60 + i}"),
    ),
    "-999": (wide("ch,mass", lambda i, h: f"{h},{i or -999}"), wide("ch,x", lambda i, h: f"{h},{-999 + 50 * i}")),
    "look like deaths or": (DIED, by_year("habitat", lambda i, t, h: ["dead wood", "grass"][(i + t) % 2])),
    "'Zustand' is 'tot'": (
        by_year("Zustand", lambda i, t, h: "tot" if is_last(t, h) and h.count("1") > 1 and t < 4 else "gut"),
        by_year("stage", lambda i, t, h: "young" if t == h.index("1") else "adult"),
    ),
    "look like deaths,": (
        wide("ch,fate", lambda i, h: f"{h},{'alive' if i else 'died in trap'}"),
        "ch,fate\n101011,dead\n101010,alive\n110000,dead\n",
    ),
    "--recode 2=0": (wide("ch", lambda i, h: h.replace("0", "2")), "ch\n" + "101010\n101011\n" * 4),
    "--intervals 31,335,31,699": (
        wide("2019-05-01,2019-06-01,2020-05-01,2020-06-01,2022-05-01", lambda i, h: cells(h)),
        wide("2019-05-01,2020-05-20,2021-05-03,2022-05-11,2023-04-28", lambda i, h: cells(h)),
    ),
}


@pytest.mark.parametrize("words", SUSPECT)
def test_what_is_suspect_is_named_and_its_innocent_twin_is_not(load, words):
    suspect, innocent = (" ".join(settled(load(content)).notes) for content in SUSPECT[words])
    assert words in suspect and words.split(":")[0] not in innocent and "look like" not in innocent


@pytest.mark.parametrize(
    "trait", [lambda i, t, h: "NY"[t > h.index("1")], lambda i, t, h: int(t == h.index("1") or (i + t) % 3 > 0)]
)
def test_a_two_valued_trait_is_not_taken_for_seen_and_not_seen(load, trait):
    data = load(by_year("flag", trait))
    assert histories(data) == BIRDS and "not seen" not in " ".join(data.notes)


def test_expected_frequencies_are_still_counts(load):
    assert load("ch,freq\n100,41.25\n110,22.5\n111,9.375\n101,3.125\n").animals == 76.25


def test_the_account_of_a_reading(load):
    content = wide("BirdID,ch,freq,kind", lambda i, h: f"b{i},{h if i else '00000'},1,{'ab'[i > 45]}") + "Total,,48,\n"
    assert load(content, where="kind = a").reading.account == (
        "Read as a column of histories: history from ch; count from freq; id from BirdID; "
        'left out 1 row of totals, 2 rows by --where "kind = a", 1 row with no sighting.'
    )


def test_deaths_and_removals(load):
    assert load(DIED, not_released="fate = died").lost.tolist() == [True] * 5 + [False] * 43
    assert load("ch,fate\n110,kept\n011,free\n", not_released="fate = kept").lost.tolist() == [True, False]
    found = "id,year,fate\na,1,live\na,2,shot\nb,1,live\nb,2,live\nb,2,shot\nc,2,live\n"
    assert histories(load(found, dead="fate = shot")) == ["1001", "1011", "0010"]


def test_rows_are_picked_by_the_groups_of_an_inp(load):
    assert load("110 3 1;\n011 2 7;\n", groups={"sex": ["M", "F"]}, where="sex = F").counts.tolist() == [1, 7]


def test_a_spec_may_keep_y_and_n_as_its_codes(load):
    assert for_codes(load("ch\nYNY\nNYY\n"), "NY").histories.tolist() == [[1, 0, 1], [0, 1, 1]]
    assert for_codes(load("id,year,bred\na,1,Y\na,2,N\nb,2,Y\n", code="bred"), "0YN").histories.tolist() == [
        [1, 2],
        [0, 1],
    ]


def test_a_categorical_is_a_factor_in_its_order():
    dose = pd.Categorical([10, 5, None, 20], categories=[20, 10, 5, 1])
    column = read(pd.DataFrame({"ch": KINDS[:4], "dose": dose})).columns["dose"]
    assert column.numbers is None and (column.factor()[0], column.factor()[1].tolist()) == (
        ("20", "10", "5"),
        [1, 2, -1, 0],
    )


@pytest.mark.parametrize(
    ("occasions", "weather"),
    [
        (YEARS, "Jahr,rain\n2018,0\n2019,1\n2020,2\n2021,3\n2022,4"),
        (YEARS, "rain,yr\n4,2022\n3,2021\n2,2020\n1,2019"),
        ("y19,y20,y21,y22,y23", "year,rain\n2018,0\n2019,1\n2020,2\n2021,3\n2022,4"),
        ("2018/19,2019/20,2020/21,2021/22,2022/23", "w,rain\n2021-2022,4\n2020-2021,3\n2019-2020,2\n2018-2019,1"),
        ("S1,S2,S3,S4,S5", "visit,rain\nS4,4\nS3,3\nS2,2\nS1,1\nS0,0"),
        ("May,Jun,Jul,Aug,Sep", "month,rain\nApril,0\nMay,1\nJune,2\nJuly,3\nAugust,4"),
        (
            "2019-05,2019-06,2019-07,2019-08,2019-09",
            "year,month,rain\n2019,4,0\n2019,5,1\n2019,6,2\n2019,7,3\n2019,8,4",
        ),
        (
            "2019-05-20,2019-05-27,2019-06-03,2019-06-10,2019-06-17",
            "day,rain\n13/5/2019,0\n20/5/2019,1\n28/5/2019,2\n3/6/2019,3\n10/6/2019,4",
        ),
    ],
)
def test_an_occasion_file_is_matched_by_name(load, tmp_path, occasions, weather):
    (path := tmp_path / "weather.csv").write_text(weather)
    data = load(wide(occasions, lambda i, h: cells(h)), occasion_file=path)
    np.testing.assert_array_equal(data.occasion_columns["rain"].numbers, [1, 2, 3, 4, np.nan])


def test_an_occasion_file_with_nothing_to_match(load):
    def rain(content, **columns):
        return load(content, occasion_file=pd.DataFrame(columns)).occasion_columns["rain"].numbers.tolist()

    assert rain(wide("ch", lambda i, h: h), yr=[2022, 2021, 2020, 2019], rain=[4, 3, 2, 1]) == [1, 2, 3, 4]
    assert rain(PLAIN, rain=[1900, 2100, 1850, 2020]) == [1900, 2100, 1850, 2020]
    with pytest.raises(DataError, match="the occasions are 2019 to 2023"):
        rain(PLAIN, yr=[2001, 2002, 2003, 2004], rain=[4, 3, 2, 1])


def test_an_old_workbook():
    path = Path(__file__).with_name("made_up_log.xls")
    with pytest.raises(DataError, match="--sheet"):
        read(path)
    data = read(path, sheet="log", period="year")
    assert (histories(data), data.columns["ring"].words(), data.lines.tolist()) == (["11", "01"], ["7", "8"], [4, 6])


def test_an_open_document_workbook(tmp_path):
    def cell(value):
        kind = f'"float" office:value="{value}"' if isinstance(value, int) else '"string"'
        return f"<table:table-cell office:value-type={kind}><text:p>{value}</text:p></table:table-cell>"

    rows = [("ch", "freq"), ("0110", 3), ("1010", 2)]
    table = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text"))
    body = f'<office:body><office:spreadsheet><table:table table:name="A">{table}</table:table></office:spreadsheet>'
    with zipfile.ZipFile(path := tmp_path / "birds.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        book.writestr(
            "content.xml", f"<office:document-content {spaces}>{body}</office:body></office:document-content>"
        )
    assert (histories(read(path)), read(path).counts.tolist()) == (["0110", "1010"], [3, 2])
