import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, chi2_contingency

import mrdsl
from mrdsl.analyses.gof.advice import advice
from mrdsl.analyses.gof.components import applicable_tests, component_tests
from mrdsl.analyses.gof.mixtures import mixture_test
from mrdsl.analyses.gof.multistate import TESTS


def drawn(seed=0, animals=3000, sites=3, occasions=6, transient=0.0, memory=0.0, after_capture=0.0):
    """Histories by (animal, occasion), in which survival, movement and detection differ by site and time. `memory` is
    the chance of going back to the site before; `after_capture` is added to detection."""
    rng = np.random.default_rng(seed)
    survival, detection = rng.uniform(0.7, 0.9, (occasions, sites)), rng.uniform(0.4, 0.7, (occasions, sites))
    moves = 0.5 * np.eye(sites) + 0.5 * rng.dirichlet(np.full(sites, 5), (occasions, sites))  # (time, from, to)
    first, alive = rng.integers(0, occasions - 1, animals), rng.random(animals) >= transient
    site = before = rng.integers(0, sites, animals)
    histories = np.zeros((animals, occasions), dtype=int)
    for time in range(occasions):
        alive &= (time <= first) | (rng.random(animals) < survival[time, site])
        onward = (rng.random((animals, 1)) > moves[time, site].cumsum(axis=1)).sum(axis=1)
        before, site = site, np.where(rng.random(animals) < memory, before, onward)
        caught = rng.random(animals) < detection[time, site] + after_capture * (histories[:, time - 1] > 0)
        histories[:, time] = (site + 1) * ((time == first) | ((time > first) & alive & caught))
    return histories


def table(counts):
    return mrdsl.read(pd.DataFrame({"ch": list(counts), "freq": list(counts.values())}))


def results(data, by=(), **group):
    return {row["test"]: row for row in component_tests(data, by)[0] if row["group"] == group}


def figures(data, by=(), **group):
    return np.array([[row["statistic"], row["df"]] for row in results(data, by, **group).values()])


def test_geese_as_in_r2ucare(shared_data):
    found = results(mrdsl.read(shared_data / "field/geese.inp"))
    assert [found[test]["df"] for test in TESTS] == [12, 119, 20, 27, 19]
    assert [round(found[test]["statistic"], 3) for test in TESTS[:3]] == [117.753, 302.769, 472.855]
    # R2ucare stops its search for the mixtures a little short of the peak.
    assert [found[test]["statistic"] for test in TESTS[3:]] == pytest.approx([68.222, 20.990], rel=1e-3)
    assert [found[test]["suggests"] for test in ("3G.SR", "WBWA", "M.LTEC")] == ["transients", "memory", None]


def test_tables_counted_by_hand():
    # All are at site 1 on the second occasion. The 7 and the 9 were not released there.
    counts = {"111": 30, "112": 10, "211": 12, "212": 28, "110": 25, "210": 15, "011": 20, "012": 25, "010": 90}
    data = table(counts)
    lost = table(counts | {"110 ": -7, "010 ": -9})
    by_hand = {
        "3G.SR": [[[80, 40], [45, 90]]],
        "3G.Sm": [[[20, 25], [42, 38]], [[40, 25], [40, 15]]],
        "WBWA": [[[30, 10], [12, 28]]],
    }
    assert lost.counts[lost.lost].sum() == 16
    for test, tables in by_hand.items():
        expected = sum(chi2_contingency(own, correction=False).statistic for own in tables), len(tables)
        for found in (results(data)[test], results(lost)[test]):
            assert (found["statistic"], found["df"]) == pytest.approx(expected)


def test_a_mixture_of_the_bases_fits_and_one_beyond_them_is_tested_against_the_nearest():
    bases = np.array([[60.0, 30, 10], [10, 30, 60]])
    between = mixture_test(np.array([[0.3, 0.7]]) @ bases, bases)
    assert (between.statistic, between.df, between.at_zero) == pytest.approx((0, 1, 0), abs=1e-6)
    beyond = mixture_test(np.array([[80.0, 15, 5]]), bases)
    nearest = chi2_contingency([[80, 15, 5], bases[0]]).statistic
    assert (beyond.statistic, beyond.df, beyond.at_zero) == pytest.approx((nearest, 1, 1), abs=1e-4)


@pytest.mark.parametrize(
    ("departure", "test", "suggests", "spec"),
    [
        ({"transient": 0.3}, "3G.SR", "transients", "transients"),
        ({"memory": 0.3}, "WBWA", "memory", "multistate_memory"),
        ({"after_capture": 0.25}, "M.ITEC", "a trap response", "cjs_trap_dependence"),
        ({"after_capture": -0.25}, "M.ITEC", "a trap response", "cjs_trap_dependence"),
    ],
)
def test_each_departure_is_named_with_its_remedy(departure, test, suggests, spec):
    found = results(mrdsl.read(drawn(**departure)))
    assert found[test]["suggests"] == suggests
    assert f"`{spec}`" in " ".join(advice(found.values())) and mrdsl.load(spec).name == spec


def test_the_names_of_the_states_and_a_missed_occasion_change_nothing():
    histories = drawn(animals=500)
    data = mrdsl.read(histories)
    letters = mrdsl.read(pd.DataFrame({"ch": ["".join(row) for row in np.array(list("0AKZ"))[histories]]}))
    with_gaps = replace(data, codes=tuple("012345"), histories=np.array([0, 1, 3, 5])[data.histories])
    dotted = replace(data, histories=np.insert(data.histories, 3, -1, axis=1))
    for other in (letters, with_gaps, dotted):
        assert figures(other) == pytest.approx(figures(data))


def test_animals_with_dots_of_their_own_are_left_out():
    data = mrdsl.read(drawn(animals=300))
    some = np.flatnonzero((data.histories[:, 0] > 0) & (data.histories[:, 2] == 0))[:5]
    histories = data.histories.copy()
    histories[some, 2] = -1
    dotted = replace(data, histories=histories)
    assert figures(dotted) == pytest.approx(figures(data.without(some, "with dots")))
    assert f"leave out {data.counts[some].sum():g} animals" in component_tests(dotted, ())[1][0]


def test_groups_are_tested_apart_though_one_keeps_to_one_site():
    groups = {"F": drawn(1, 400), "M": drawn(2, 400, sites=1)}
    rows = [("".join(map(str, row)), sex) for sex, histories in groups.items() for row in histories]
    data = mrdsl.read(pd.DataFrame(rows, columns=["ch", "sex"]))
    females, males = (figures(data, ["sex"], sex=sex) for sex in groups)
    assert females == pytest.approx(figures(mrdsl.read(groups["F"])))
    assert figures(data, ["sex"]) == pytest.approx(females + males)
    # With one state, 3G.SR is 3.SR and M.ITEC is 2.CT. Those are rounded, table by table.
    assert males[[0, 3]] == pytest.approx(figures(mrdsl.read(groups["M"]))[[0, 2]], abs=0.002)


@pytest.mark.parametrize("counts", [{"12": 5, "20": 3}, {"1000": 5, "0200": 3}, {"1201": 1, "2000": 1}])
def test_too_few_data_give_no_test(counts):
    found = results(table(counts))
    assert [row["df"] for row in found.values()] == [0] * 6
    assert advice(found.values()) == ["These data are too few for any of the tests."]


def test_sparse_data_on_many_states_raise_no_false_alarm():
    rows, warnings = component_tests(mrdsl.read(drawn(animals=1500, sites=10, occasions=6)), ())
    small = [row for row in rows if row["test"].startswith("M.") and row["p_value"] < 0.05]
    assert small and not any(row["suggests"] for row in small)
    assert "not to be trusted" in warnings[0] and small[0]["test"] in warnings[0]


@pytest.mark.parametrize(
    ("spec", "codes", "reason"),
    [
        ("live_dead", ("00", "10", "01"), "recorded as 01 cannot be seen again"),
        ("js_recoveries", ("0", "1", "2"), "recorded as 2 cannot be seen again"),
        ("known_fate", ("00", "10", "11"), "recorded as 11 cannot be seen again"),
        ("multievent", ("0", "B", "U"), "more than one way (B, U)"),
        ("jstl", ("00", "11", "10"), "more than one way (11, 10)"),
        ("js_robust", ("0", "1", "2"), "more than one way (1, 2)"),
    ],
)
def test_codes_that_are_not_states_get_a_reason_and_no_tests(spec, codes, reason):
    data = replace(mrdsl.read(drawn(animals=50, sites=2)), codes=codes)
    rows, warnings = applicable_tests(mrdsl.load(spec).graph, data, ())
    assert not rows and reason in warnings[0]


@pytest.mark.parametrize(
    ("spec", "codes", "hidden"),
    [
        ("multistate_2", ("0", "1", "2"), None),
        ("multievent", ("0", "B", "N"), None),
        ("msjs_sites", ("0", "N", "T"), None),
        ("multistate_3", ("0", "1", "3"), "site2"),
        ("first_breeding", ("0", "B", "C"), "immature"),
    ],
)
def test_states_that_the_tests_cannot_see_are_named(spec, codes, hidden):
    data = replace(mrdsl.read(drawn(animals=50, sites=2)), codes=codes)
    rows, warnings = applicable_tests(mrdsl.load(spec).graph, data, ())
    assert [row["test"] for row in rows] == [*TESTS, "all"]
    assert [f"know nothing of {hidden}," in warning for warning in warnings] == ([True] if hidden else [])


@pytest.mark.slow
def test_text_json_python_and_the_report_agree(cli, tmp_path):
    file = tmp_path / "sites.csv"
    mrdsl.read(drawn(animals=1500, sites=2, memory=0.4)).to_frame().to_csv(file, index=False)
    status, out, _ = cli("gof", "multistate_2", file, "--replicates", 0, "--json")
    row = next(row for row in json.loads(out)["tests"] if row["test"] == "WBWA")
    assert (status, list(row)) == (0, ["group", "test", "statistic", "df", "p_value", "z", "suggests"])
    fit = mrdsl.load("multistate_2").fit(file)
    checks = fit.gof(replicates=0)
    assert checks.tests.statistic["overall", "WBWA"] == pytest.approx(row["statistic"])
    fit.report(tmp_path / "page.html")
    for shown in (checks.text(), (tmp_path / "page.html").read_text(encoding="utf-8")):
        assert "(JMV)" in shown and f"{row['statistic']:.3f}" in shown and "`multistate_memory`" in shown


def alarms(replicates, **design):
    """By test, the number of data sets in which it suggests something."""
    found = [results(mrdsl.read(drawn(seed, **design))) for seed in range(replicates)]
    return {test: sum(bool(own[test]["suggests"]) for own in found) for test in found[0]}


@pytest.mark.slow
def test_with_ample_data_p_is_below_a_level_as_often_as_it_should_be():
    replicates = 300
    found = [results(mrdsl.read(drawn(seed, animals=10000))) for seed in range(replicates)]
    for test in found[0]:
        for level in (0.05, 0.5):
            low, high = binom.interval(0.999, replicates, level)
            assert low <= sum(own[test]["p_value"] < level for own in found) <= high, (test, level)


@pytest.mark.slow
@pytest.mark.parametrize(("animals", "sites", "replicates"), [(100, 2, 100), (300, 3, 100), (2000, 10, 30)])
def test_with_sparse_data_false_alarms_are_no_commoner(animals, sites, replicates):
    found = alarms(replicates, animals=animals, sites=sites)
    # 3G.SR speaks on a small p or on a large z, and so has two chances.
    most = {test: binom.ppf(0.999, replicates, 0.1 if test == "3G.SR" else 0.05) for test in found}
    assert {test: count for test, count in found.items() if count > most[test]} == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("departure", "test"),
    [({"transient": 0.2}, "3G.SR"), ({"memory": 0.3}, "WBWA"), ({"after_capture": 0.25}, "M.ITEC")],
)
def test_each_departure_is_found_in_most_studies(departure, test):
    assert alarms(50, **departure)[test] >= 40
