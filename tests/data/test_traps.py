"""Each trap ends in the right reading with a note, or in an error that names the line and the remedy."""

import numpy as np
import pytest

from mrdsl.data import limits
from mrdsl.data.coding import for_codes
from mrdsl.errors import DataError

PAIRS = ("00", "10", "01", "11")
DATES = "id,date\na,{}\na,{}\nb,{}\n"


def texts(data):
    return data.history_texts(data.histories)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("ch\n1100\n110\n1\n", {}, r"(?s):3: .*leading zeros.*--pad-zeros 4"),
        ("ch,sex\n1100,M\n1.1E+06,F\n", {}, r":3: .*spreadsheet"),
        ("0110 1;\n011 1;\n1100 1;\n", {}, r":2: .*3 characters, but most have 4"),
        ("011 1;\n110 1\n101 1;\n111 1;\n", {}, r"(?s):2: .*semicolon"),
        ("011 1;\n/* open\n101 1;\n", {}, r":2: .*never closed"),
        ("011 1 0 2.5;\n101 0 1 3;\n", {}, r"--groups.*--covariates"),
        ("011 1 0 0;\n101 0 1 0;\n", {"groups": {"sex": ["M", "F"]}}, "only 2 are named"),
        ("011 95 M\n011 88 F\n101 90 F\n", {}, "--count 2"),
        ("ch,freq\n011,2\n101,\n", {}, r":3: .*count is missing"),
        ("ch;freq\n011;1,234\n101;12\n", {}, "--decimal"),
        ("ch;freq\n011;1.234\n101;12\n", {}, "--decimal"),
        ("id,ch,n\na,011,2\nb,101,2\n", {}, "--count none"),
        ("ch,weight\n011,2\n101,2,5\n", {}, r":3: .*3 values"),
        ('ch,note\n011,"big\n101,x\n110,y"\n', {}, r":2: .*quotation"),
        ("y1,y2,y3\n1,0,1\nNA,1,0\n", {}, r"(?s):3: .*--blank"),
        ("y98,y99,y00\n1,0,1\n0,1,0\n", {}, "not in the order"),
        ("y1,y2,b1,b2\n1,0,1,0\n0,1,0,1\n", {}, "--history y1:y2 or --history b1:b2"),
        ("011 1;\n", {"intervals": [1, 2, 3, 4]}, "3 occasions, but 4 intervals"),
        ("011 1;\n", {"intervals": [1, -1]}, "0 or more"),
        ("011 1;\n", {"occasion": {"flood": [1]}}, "'flood' has 1 values"),
        ("011 1;\n101 1;\n", {"drop_dummy": True}, "not a dummy"),
        (DATES.format("01/02/2014", "03/04/2014", "01/02/2014"), {}, r"(?s):2: .*--date-order"),
        (DATES.format("13/02/2014", "02/13/2014", "13/02/2014"), {}, "not a time like the others"),
        ("id,year,site\na,1,N\na,1,T\nb,2,N\n", {"code": "site"}, r"(?s)both N and T.*lines 2, 3.*--conflict"),
        ("id,year,seen\na,1,1\na,2,0\nb,2,1\n", {}, "--code seen"),
        ("id,year\n9.85E+14,1\n9.85E+14,2\n", {}, "rounded this id"),
        ("ch\n", {}, "no rows"),
        ("year_1,year_2,sex\n", {}, "no rows"),
        ("000 5;\n", {}, "no animal"),
        (b"\x89PNG\0\0\0\r" + bytes(range(256)), {}, "not a text file"),
        (b"PK\x03\x04 cut short", {}, "workbook"),
        ("1," * 20_000, {}, "10,000 columns"),
        ("10" * 10_000 + " 1;", {}, "2,000 occasions"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_refused(load, content, options, message):
    with pytest.raises(DataError, match=message):
        load(content, **options)


@pytest.mark.parametrize(
    ("content", "options", "histories", "note"),
    [
        ("ch\n1100\n110\n1\n", {"pad_zeros": 4}, ["1100", "0110", "0001"], "leading zeros"),
        ("1,0,1\n0,0,0\n0,1,1\n", {}, ["101", "011"], "no sighting (line 2)"),
        ("0101 1;\n0011 1;\n", {}, ["0101", "0011"], "--drop-dummy"),
        ("0101 1;\n0011 1;\n", {"drop_dummy": True}, ["101", "011"], "dummy"),
        ("101 1;\n011 0;\n", {}, ["101"], "line 2, where the count is 0"),
        ("101 1\n!011 1 odd\n110 -2\n", {}, ["101", "110"], "line 2, marked as a comment"),
        ("ch,sex\n101,M\nch,sex\n011,F\n", {}, ["101", "011"], "repeated, on line 3"),
        ("y1,y2,y3\n1,,1\n,1,\n", {}, ["101", "010"], "Blank cells"),
        ("y1,y2,y3\n1,NA,1\n1,NA,0\n", {}, ["1.1", "1.0"], "no survey"),
        ("id,year\n2.1,1\n2.10,2\n2.1,2\n", {}, ["11", "01"], "'2.1' and '2.10'"),
        ("id,year\na,1\na,1\na,2\n", {}, ["11"], "counted once: line 3"),
        ("id,year\na,2001\na,2003\n", {}, ["11"], "gap after 2001"),
        ("id,year\na,2001\na,2003\n", {"blank": "unseen"}, ["101"], "log"),
        ("id,year\na,2001\na,2003\n", {"blank": "skipped"}, ["1.1"], "log"),
        ("ch,sex\n101,M\n011,m\n110,M\n", {}, ["101", "011", "110"], "'m' as 'M'"),
        ("ch,sex\n101,F\n011,F.\n", {}, ["101", "011"], "'F', 'F.'"),
        ("y1,y2,y3\n１,0E+00,1.0\n0,0,0\n", {}, ["101"], "no sighting"),
        ("1100 9;\n1011 9;\n0010 5;\n", {}, ["1100", "1011", "0010"], "LDLD"),
    ],
)
def test_noted(load, content, options, histories, note):
    data = for_codes(load(content, **options), "01")
    assert texts(data) == histories
    assert note in " ".join(data.notes)


@pytest.mark.parametrize(
    ("dates", "options", "intervals"),
    [
        (("2014-01-31", "2014-03-01 10:30", "20140131"), {}, [29]),
        (("31-Jan-14", "1 March 2014", "Jan 31 2014"), {}, [29]),
        (("01/31/2014", "03/01/2014", "01/31/2014"), {}, [29]),
        (("01.02.2014", "03.02.2014", "01.02.2014"), {"date_order": "dmy"}, [2]),
        (("2014-01-31", "2014-03-01", "2014-01-02"), {"period": "month"}, [2]),
        (("2013-12-30", "2014-01-13", "2014-01-05"), {"period": "week"}, [2]),
        (("2013-12-30", "2014-08-13", "2014-01-05"), {"period": "year:7"}, [1]),
        (("2014-01-02", "2014-01-20", "2014-01-10"), {"period": ["2014-01-01", "2014-01-11"]}, [10]),
    ],
)
def test_dates(load, dates, options, intervals):
    data = load(DATES.format(*dates), **options)
    assert (texts(data), data.intervals.tolist()) == (["11", "10"], intervals)


def test_conflicts_are_settled_by_date(load):
    log = "id,date,site\na,2014-05-02,T\na,2014-05-01,N\na,2015-05-01,N\n"
    assert [texts(load(log, code="site", period="year", conflict=c)) for c in ("first", "last")] == [["NN"], ["TN"]]


def test_covariates_that_change_in_a_log(load):
    columns = load("id,year,mass,sex,site\na,2,5,,T\na,1,4,F,N\nb,2,7,M,N\n").columns
    np.testing.assert_array_equal([columns["mass1"].numbers, columns["mass2"].numbers], [[4, np.nan], [5, 7]])
    assert (columns["mass_first"].words(), columns["sex"].words()) == (["4", "7"], ["F", "M"])
    assert "changes" in columns["site"].doubt.cause and not columns["sex"].doubt


def test_missing_and_doubtful_covariates(load):
    columns = load("ch,a,b,c,c,wing length\n01,NA,1,1,1,1\n11,2,2g,1,1,1.0\n10,.,3,1,1,2\n").columns
    np.testing.assert_array_equal(columns["a"].numbers, [np.nan, 2, np.nan])
    assert not columns["a"].doubt and columns["b"].doubt.span.line == 3 and columns["c"].doubt
    assert columns["wing_length"].factor()[0] == ("1", "2")


def test_a_spec_gives_the_width_of_codes(load):
    data = for_codes(load("0011..01 1;\n10000010 2;\n", intervals=[1, 2, 3]), PAIRS)
    assert (data.codes, data.histories.tolist()) == (PAIRS, [[0, 3, -1, 2], [1, 0, 0, 1]])
    assert data.history_text(0) == "0011..01" and for_codes(data, PAIRS) is data
    with pytest.raises(DataError, match="4 occasions, but 7 intervals"):
        for_codes(load("00110001 1;\n", intervals=[1] * 7), PAIRS)
    with pytest.raises(DataError, match="8 occasions, but 3 intervals"):
        for_codes(load("00110001 1;\n", intervals=[1] * 3), "01")


def test_a_spec_gives_the_codes(load):
    assert texts(for_codes(load("id,year\na,1\na,2\nb,2\n"), ("-", "S"))) == ["SS", "-S"]
    assert texts(for_codes(load("a0B 1;\n"), "0BA")) == ["A0B"]
    with pytest.raises(DataError, match="--code"):
        for_codes(load("id,year\na,1\na,2\n"), "0AB")
    with pytest.raises(DataError, match=r":2: .*'021' has the code '2'.*lines 2, 3"):
        for_codes(load("101 1;\n021 1;\n220 1;\n"), "01")
    with pytest.raises(DataError, match="0 is a sighting"):
        for_codes(load("0N1 1;\n000 1;\n"), "N01")


@pytest.mark.parametrize("what", ["bytes", "rows", "cells"])
def test_limits(load, monkeypatch, what):
    monkeypatch.setitem(limits.MOST, what, 50)
    with pytest.raises(DataError, match=f"more than 50 {what}"):
        load("101 1;\n" * 60)
