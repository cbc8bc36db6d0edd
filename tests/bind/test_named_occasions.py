"""Occasions by their real names, from the file to the selectors and the results; and what else a model may mistake."""

import json

import numpy as np
import pandas as pd
import pytest

import mrdsl
from mrdsl.data.timeline import Timeline

CJS = mrdsl.load("cjs")
ROWS = {"1111": 9, "1011": 4, "1100": 12, "1000": 20, "0111": 7, "0101": 3, "0100": 11, "0011": 8, "0010": 9}
YEARS = ["2019", "2020", "2021", "2022"]


def birds(names=YEARS, **columns):
    frame = pd.DataFrame([list(history) for history in ROWS], columns=names).assign(freq=list(ROWS.values()), **columns)
    return mrdsl.read(frame, history=names)


@pytest.mark.parametrize(
    ("names", "written"),
    [
        (YEARS, "2021"),
        (["y2019", "y2020", "y2021", "y2022"], "2021"),
        (["2018/19", "2019/20", "2020/21", "2021/22"], "2020/21"),
        (["2018/19", "2019/20", "2020/21", "2021/22"], '"2020-2021"'),
        (["20/05/2019", "20/05/2020", "20/05/2021", "20/05/2022"], "2021-05-20"),
        (["20/05/2019", "20/05/2020", "20/05/2021", "20/05/2022"], "2021"),
        (["S8", "S9", "S10", "S11"], "S10"),
        (["May", "June", "July", "August"], "july"),
        (["2", "3", "4", "5"], "3"),
    ],
)
def test_a_selector_takes_a_name(names, written):
    layout = CJS.set("p ~ time", f"p[time = {written}] = 0.5").bind(birds(names)).layout
    assert layout.theta_names() == ["phi", "p[time=2]", "p[time=4]"]


def test_a_number_that_is_both_a_position_and_a_name_is_said():
    notes = CJS.set("p ~ time", "p[time = 3] = 0.5").bind(birds(["2", "3", "4", "5"])).notes
    assert "the one called 4. For the one called 3, write time = 2" in notes[0]


def test_an_unknown_name_lists_the_names():
    with pytest.raises(mrdsl.SpecError, match="also called 2019, 2020, 2021, 2022"):
        CJS.set("p ~ time", "p[time = 2018] = 0.5").bind(birds())
    assert Timeline(2, labels=("2019-05-01", "2019-06-01")).occasion("2019") is None


def test_results_show_the_names(cli, tmp_path):
    text = "model m extends cjs; parameters { p ~ time }; constraints { p[time = 2020] = 0.5 }; "
    model = mrdsl.parse(text + "derived { late = p[time = 2022] }")
    fit = model.fit(birds(), ci="wald")
    table = fit.estimates
    assert table.loc["p[time=2]", ["time", "time_label", "estimate"]].tolist() == [2, "2020", 0.5]
    assert table.estimate["late"] == pytest.approx(table.estimate["p[time=4]"])
    row = next(row for row in json.loads(json.dumps(fit.to_dict()))["estimates"] if row["index"] == {"time": 3})
    assert row["time_label"] == "2021" and "p[time=3] (2021)" in repr(fit)
    assert repr(fit).splitlines()[2].startswith("Read as a column for each occasion: history from 2019 to 2022; count")
    assert [tick.get_text() for tick in fit.plot("estimates", "p").axes[0].get_xticklabels()] == YEARS[1:]
    fit.save(tmp_path / "fit")
    assert repr(mrdsl.load_fit(tmp_path / "fit")) == repr(fit)
    assert model.crosscheck(birds(), quick=True).agrees


def test_impossible_histories_are_among_the_rows_left_out():
    problem = CJS.set("p = 1").bind(birds(), drop_impossible=True)
    assert problem.data.reading.account.endswith("left out 2 rows that the model cannot produce.")


@pytest.mark.parametrize(
    ("formula", "columns", "words"),
    [
        ("phi ~ age", {"age1": 1, "age2": 2, "age3": 3}, "columns age1, age2, age3 were not used"),
        ("phi ~ t", {"t": 12.5}, "column t was not used"),
        ("phi ~ site", {"site": [1, 2, 3] * 3}, "factor(site)"),
        ("phi ~ T", {"T": np.arange(9.5, 18)}, ""),
        ("phi ~ 1", {"age": 3, "site": [1, 2, 3] * 3}, ""),
        ("phi ~ factor(site)", {"site": [1, 2, 3] * 3}, ""),
        ("phi ~ male", {"male": [0, 1, 1] * 3}, ""),
    ],
)
def test_columns_that_a_model_may_mistake(formula, columns, words):
    notes = " ".join(CJS.set(formula).bind(birds(**columns)).notes)
    assert words in notes if words else not notes


DIPPERS = """year,released,1982,1983,1984,1985,1986,1987
1981,22,11,2,0,0,0,0
1982,60,,24,1,0,0,0
1983,78,,,34,2,0,0
1984,80,,,,45,1,2
1985,88,,,,,51,0
1986,98,,,,,,52
"""


def test_an_m_array_gives_the_fit_of_its_histories(shared_data, tmp_path):
    (path := tmp_path / "m.csv").write_text(DIPPERS)
    whole = CJS.fit(shared_data / "field/dipper.csv", ci="wald").statistics
    fit = CJS.fit(path, ci="wald")
    assert fit.problem.data.time.labels[::6] == ("1981", "1987")
    for key in ("neg2lnl", "aicc"):
        assert fit.statistics[key] == pytest.approx(whole[key], abs=1e-6)


def test_an_m_array_as_bugs_has_it_and_what_it_cannot_do():
    data = mrdsl.read(np.array([[11, 2, 0, 9], [0, 24, 1, 35], [0, 0, 34, 42]]))
    expected = {"1100": -11, "1010": -2, "1000": 9, "0110": -24, "0101": -1, "0100": 35, "0011": -34, "0010": 42}
    assert dict(data.to_frame().to_numpy()) == expected
    for model in (mrdsl.load("popan"), mrdsl.load("transients"), CJS.set("phi ~ age")):
        with pytest.raises(mrdsl.DataError, match="whole histories"):
            model.bind(data)
    with pytest.raises(mrdsl.DataError, match="whole histories"):
        CJS.fit(data, ci="wald").gof(replicates=0)
