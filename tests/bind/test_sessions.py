"""Closed sessions: how they are given, what `session` and `time` then mean, and what is refused."""

import itertools

import numpy as np
import pandas as pd
import pytest

import mrdsl

HISTORIES = pd.DataFrame({"ch": ["1101001", "0100110", "0011010", "0000101", "1000000", "0010011"], "w": range(6)})
TRUE = {"S": 0.8, "leave": 0.2, "stay_away": 0.4, "p": 0.4}


def read(**options):
    return mrdsl.read(HISTORIES, **{"sessions": [2, 3, 2]} | options)


def names(model, data):
    return model.bind(data).layout.theta_names()


@pytest.mark.parametrize(
    "options",
    [{"intervals": [2, 0.5]}, {"intervals": [0, 2, 0, 0, 0.5, 0]}, {"sessions": None, "intervals": "0,2,0,0,0.5,0"}],
)
def test_sizes_and_zeros_say_the_same(options):
    assert read(**options).time.lengths == (0, 2, 0, 0, 0.5, 0)


def test_the_dates_of_a_log_give_sessions():
    dates = ["2019-05-01", "2019-05-03", "2020-05-10", "2020-05-11", "2020-05-12", "2022-04-30"]
    log = pd.DataFrame({"ring": list("ABABCC"), "date": dates})
    by_year = mrdsl.read(log, id="ring", time="date", sessions="year")
    assert by_year.time.lengths == (0, 1, 0, 0, 2)
    assert not any("in days" in note for note in by_year.notes)
    # From 2 May 2019 to 11 May 2020, and on to 30 April 2022.
    assert mrdsl.read(log, id="ring", time="date", sessions=[2, 3, 1]).time.lengths == (0, 375, 0, 0, 719)
    rows = mrdsl.load("robust_huggins").set("S[session = 2020] = 0.5").expected(by_year, TRUE)
    assert (rows.value["S[session=2]"], rows.session_label["N[session=3]"]) == (0.5, "2022-04-30")


def test_a_session_that_is_cut_at_the_new_year_is_said():
    log = pd.DataFrame({"ring": list("AABB"), "date": ["2019-12-31", "2020-01-01", "2020-12-31", "2021-01-01"]})
    notes = {given: mrdsl.read(log, id="ring", time="date", sessions=given).notes for given in ("year", "year:7")}
    assert [any("further apart" in note for note in own) for own in notes.values()] == [True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sessions": [2, 2, 2]}, "6 occasions in all"),
        ({"sessions": [1] * 7}, "no session has more"),
        ({"intervals": [1, 0, 1, 0, 0, 1]}, "do not fit"),
        ({"sessions": "year"}, "needs the date"),
        ({"sessions": "often"}, "cannot be"),
        ({"sessions": None}, "--sessions"),
    ],
)
def test_sessions_that_do_not_fit_are_refused(options, message):
    with pytest.raises(mrdsl.MrdslError, match=message):
        mrdsl.load("robust").bind(read(**options))


def test_time_counts_sessions_in_what_happens_once_a_session():
    found = names(mrdsl.load("robust_huggins").set("S ~ time", "p ~ session", "leave = 0"), read())
    assert found == ["S[session=1]", "S[session=2]", "p[session=1]", "p[session=2]", "p[session=3]"]
    assert sum(name.startswith("p[time=") for name in names(mrdsl.load("cjs").set("p ~ time"), read())) == 7
    true = {"phi.baseline": 0.5, "phi.t": 1, "p": 0.5}
    rows = mrdsl.load("cjs").set("phi ~ t").expected(read(), true).value
    assert rows["phi[session=2]"] == pytest.approx(1 / (1 + np.exp(-2)))


@pytest.mark.parametrize("values", [[3, 5], [3, 5, 9], [3, 3, 5, 5, 5, 9, 9], [0, 3, 0, 0, 5, 0]])
def test_a_covariate_of_survival_can_be_given_by_session_or_by_occasion(values):
    true = {"phi.baseline": 0.5, "phi.rain": 0.1, "p": 0.5}
    rows = mrdsl.load("cjs").set("phi ~ rain").expected(read(occasion={"rain": values}), true).value
    assert [rows["phi[session=1]"], rows["phi[session=2]"]] == pytest.approx(1 / (1 + np.exp([-0.3, -0.5])))


def test_numbered_columns_can_be_one_for_each_session():
    data = mrdsl.read(HISTORIES.assign(mass1=1.0, mass2=2.0, mass3=4.0), sessions=[2, 3, 2])
    assert mrdsl.load("cjs").set("p ~ mass").bind(data).profiles.numbers["mass"].tolist() == [[1, 1, 2, 2, 2, 4, 4]]


@pytest.mark.parametrize("name", ["robust_huggins", "cjs", "transients", "robust_js", "robust_pradel"])
def test_the_histories_of_a_cohort_sum_to_one(name):
    model = mrdsl.load(name)
    histories = ["".join(codes) for codes in itertools.product("01", repeat=5)]
    enters = model.graph.entry.form != "first_capture"
    frame = pd.DataFrame({"ch": [h for h in histories if "1" in (h if enters else h[:3])]})
    data = mrdsl.read(frame, sessions=[3, 2], intervals=[1.5])
    true = {own.name: 0.4 for own in model.graph.parameters if own.name != "c"} | (
        {"b": [0.4, 0.6]} if name == "robust_js" else {}
    )
    total = model.probability(data, true).sum()
    if name == "robust_js":
        total += 0.4 * 0.6**3 * (1 - 0.4**1.5 * (1 - 0.6**2)) + 0.6 * 0.6**2
    elif enters:
        recruits = 0.8**1.5 - 0.4**1.5
        total += (0.6**3 * (1 - 0.4**1.5 * (1 - 0.6**2)) + recruits * 0.6**2) / (1 + recruits)
    assert total == pytest.approx(1)


def test_an_occasion_that_was_missed_has_no_part_in_the_chance_of_capture():
    dotted = HISTORIES.assign(ch=HISTORIES.ch.str[:3] + "." + HISTORIES.ch.str[4:])
    shorter = HISTORIES.assign(ch=HISTORIES.ch.str[:3] + HISTORIES.ch.str[4:])
    model = mrdsl.load("robust_huggins")
    one, other = mrdsl.read(dotted, sessions=[2, 3, 2]), mrdsl.read(shorter, sessions=[2, 2, 2])
    assert model.probability(one, TRUE) == pytest.approx(model.probability(other, TRUE))
    assert list(model.expected(one, TRUE).value) == pytest.approx(list(model.expected(other, TRUE).value))


def test_a_session_that_was_missed_has_no_abundance():
    data = mrdsl.read(pd.DataFrame({"ch": ["11..01", "01..10", "00..11"]}), sessions=[2, 2, 2])
    assert list(mrdsl.load("robust").expected(data, TRUE).query("name == 'N'").session) == [1, 3]


def test_simulated_first_captures_fall_through_their_session_as_they_should():
    data = mrdsl.load("robust").simulate(TRUE, sessions=[3, 2], releases=[20000], seed=1).data
    shares = np.bincount((data.histories > 0).argmax(axis=1)) / 20000
    assert shares == pytest.approx(0.4 * 0.6 ** np.arange(3) / (1 - 0.6**3), abs=0.012)


@pytest.mark.parametrize(
    ("variant", "message"),
    [
        ("parameters { p ~ w }", "robust_huggins"),
        ("parameters { p ~ (1 | id) }", "no fair sample"),
        ("derived { all = count(alive) }", "away is never caught"),
        ("derived { all = ever(present) }", "never seen"),
        ("parameters { p ~ time }; constraints { leave = p }", "changes within one"),
        ("parameters { p ~ session }; derived { missed = prod(1 - p) }", "over either"),
    ],
)
def test_what_sessions_cannot_give_is_refused(variant, message):
    with pytest.raises(mrdsl.MrdslError, match=message):
        mrdsl.parse(f"model m extends robust; {variant}").bind(read())


def test_a_dot_of_one_animal_in_a_session_in_which_it_was_caught_is_refused():
    frame = HISTORIES.assign(ch=["1.01001", *HISTORIES.ch[1:]])
    with pytest.raises(mrdsl.MrdslError, match="dot on occasion 2"):
        mrdsl.load("robust").bind(mrdsl.read(frame, sessions=[2, 3, 2]))


def test_written_data_say_how_to_read_their_sessions(cli, tmp_path):
    words = ["--sessions", "2,3", "--intervals", "2", "--animals", 30, "--fill", "-o", tmp_path / "a.csv"]
    assert "--sessions 2,3 --intervals 2" in cli("simulate", "robust", *words)[2]


def test_a_session_missed_for_one_sex_is_not_taken_for_a_count_of_both():
    frame = (
        mrdsl.load("robust")
        .simulate(TRUE, sessions=[2, 2, 2], animals=60, groups={"sex": ["F", "M"]}, seed=1)
        .data.to_frame()
    )
    frame.loc[frame.sex == "M", "ch"] = frame.ch.str[:2] + ".." + frame.ch.str[4:]
    data = mrdsl.read(frame, sessions=[2, 2, 2])
    with pytest.raises(mrdsl.MrdslError, match="by = sex"):
        mrdsl.load("robust_huggins").bind(data)
    apart = mrdsl.parse("model m extends robust; entry first_capture(by = sex)").expected(data, TRUE).index
    assert "N[sex=F, session=2]" in apart and "N[sex=M, session=2]" not in apart


def test_a_formula_does_not_seem_to_free_what_is_tied():
    assert "c = free" in mrdsl.load("robust").set("c ~ 1").bind(read()).notes[0]


def test_a_cohort_that_was_all_lost_has_the_dots_of_the_others():
    frame = pd.DataFrame({"ch": ["11010.", "01101.", "00001."], "freq": [2, 1, -1]})
    data, model = mrdsl.read(frame, sessions=[3, 3]), mrdsl.load("robust_huggins")
    by_cohort = model.set("S ~ cohort").expected(data, TRUE).value
    assert by_cohort["N[session=2]"] == pytest.approx(4 / (1 - 0.6**2))
