import json
from dataclasses import replace

import numpy as np
import pytest

import mrdsl
from mrdsl.analyses.gof.advice import advice
from mrdsl.analyses.gof.components import component_tests


def by_test(rows, **group):
    return {row["test"]: row for row in rows if row["group"] == group}


def assert_published(found, published, decimals):
    assert {test: (round(found[test]["statistic"], decimals), found[test]["df"]) for test in published} == published


def test_dippers_as_in_r2ucare(shared_data, cli):
    words = ["gof", "cjs", shared_data / "field/dipper.inp", "--groups", "sex=M,F", "--replicates", 0]
    status, out, _ = cli(*words, "--json")
    result = json.loads(out)
    assert (status, result["groups"], result["bootstrap"]) == (0, ["sex"], None)
    assert result["dispersion"]["deviance"] == pytest.approx(84.360551, abs=1e-5)
    females, males, overall = (by_test(result["tests"], **group) for group in ({"sex": "F"}, {"sex": "M"}, {}))
    published = {"3.SR": (4.985, 5), "3.Sm": (2.041, 3), "2.CT": (3.250, 4), "2.CL": (0, 0), "all": (10.276, 12)}
    assert_published(females, published, 3)
    assert overall["all"]["statistic"] == pytest.approx(10.276 + males["all"]["statistic"])
    assert "no lack of fit" in cli(*words)[1]


def test_wolves_as_in_r2ucare(shared_data):
    rows, _ = component_tests(mrdsl.read(shared_data / "field/wolf.inp"), ())
    published = {"3.SR": (65.41, 29), "3.Sm": (22.98, 25), "2.CT": (64.45, 31), "2.CL": (27.89, 30)}
    assert_published(by_test(rows), published, 2)
    assert [by_test(rows)[test]["suggests"] for test in published] == ["transients", None, "trap-happiness", None]
    assert "--chat 1.57" in advice(rows)[-1]


def drawn(after_capture=0.5, transient=0.0, animals=3000):
    rng = np.random.default_rng(3)
    first, alive = rng.integers(0, 5, animals), rng.random(animals) >= transient
    seen = np.zeros((animals, 7), dtype=int)
    for time in range(7):
        alive &= (time <= first) | (rng.random(animals) < 0.8)
        caught = rng.random(animals) < np.where(seen[:, time - 1], after_capture, 0.5)
        seen[:, time] = (time == first) | ((time > first) & alive & caught)
    return mrdsl.read(seen)


@pytest.mark.parametrize(
    ("settings", "test", "suggests"),
    [
        ({}, "all", None),
        ({"transient": 0.3}, "3.SR", "transients"),
        ({"after_capture": 0.7}, "2.CT", "trap-happiness"),
        ({"after_capture": 0.3}, "2.CT", "trap-shyness"),
    ],
)
def test_each_departure_is_named(settings, test, suggests):
    assert by_test(component_tests(drawn(**settings), ())[0])[test]["suggests"] == suggests


def test_a_missed_occasion_and_animals_never_released_change_nothing():
    data = drawn(animals=400)
    before = [row["statistic"] for row in component_tests(data, ())[0]]
    dotted = replace(data, histories=np.insert(data.histories, 3, -1, axis=1))
    assert [row["statistic"] for row in component_tests(dotted, ())[0]] == before
    once = np.flatnonzero(data.histories.sum(axis=1) == 1)
    more = data.take(np.r_[np.arange(len(data.counts)), once])
    more = replace(more, lost=np.arange(len(more.counts)) >= len(data.counts))
    assert [row["statistic"] for row in component_tests(more, ())[0]] == before
