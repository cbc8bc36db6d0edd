"""Seeing and choosing peaks, and giving starting values."""

import json

import pandas as pd
import pytest

import mrdsl

MIXTURE = """model mixture; states { a, b }; parameters { pi, p_a, p_b : probability }
entry superpopulation { a : (t == 1) * pi ; b : (t == 1) * (1 - pi) }; observations { a -> 1 : p_a ; b -> 1 : p_b }"""


def test_each_peak_is_listed_and_can_be_chosen_or_started_from(shared_data, cli, tmp_path):
    command = ["fit", "cjs", shared_data / "traps" / "two_peaks.csv", "--set", "phi ~ w", "--set", "p ~ w"]
    first, second = json.loads(cli(*command, "--json")[1])["peaks"][:2]
    assert [first["neg2lnl"], second["neg2lnl"]] == pytest.approx([162.7716, 163.596], abs=1e-3)
    _, printed, warned = cli(*command, "--peak", 2, "--out", tmp_path / "lower")
    assert "-2lnL 163.596" in printed and "2 (shown)" in printed and "not the best" in warned
    assert mrdsl.load_fit(tmp_path / "lower").estimates.estimate["p.w"] == pytest.approx(second["estimates"]["p.w"])
    assert cli("refit", tmp_path / "lower")[0] == 0
    by_name = [
        word
        for label in ("phi", "p", "phi.w", "p.w")
        for word in ("--start", f"{label} = {second['estimates'][label]}")
    ]
    for start in (["--start", tmp_path / "lower"], by_name):
        assert "-2lnL 163.596" in cli(*command, *start, "--starts", 1)[1]
    _, printed, warned = cli(*command, "--start", tmp_path / "lower")
    assert "-2lnL 162.772" in printed and "Your starting values led to peak 2" in warned
    assert "there is no peak 9" in cli(*command, "--peak", 9)[2]


def test_swapped_classes_are_named_and_a_start_decides_between_them():
    model = mrdsl.parse(MIXTURE)
    data = model.simulate({"pi": 0.7, "p_a": 0.15, "p_b": 0.7}, occasions=7, animals=600, seed=1).data
    for low, high in (("p_a", "p_b"), ("p_b", "p_a")):
        fit = model.fit(data, start={low: 0.1, high: 0.8})
        assert fit.estimates.estimate[low] < 0.3 < fit.estimates.estimate[high]
        assert any("differ only by swapping hidden classes" in warning for warning in fit.warnings)
    first, second = fit.to_dict()["peaks"][:2]
    assert second["swaps"] == 1 and second["estimates"]["pi"] == pytest.approx(1 - first["estimates"]["pi"], abs=1e-4)
    assert not any("peak" in warning.lower() for warning in mrdsl.load("closed_mh").fit(data).warnings)


def test_ends_on_one_ridge_are_one_peak():
    data = pd.DataFrame({"ch": ["111", "101", "110", "100", "011", "010"], "freq": [9, 4, 12, 20, 7, 11]})
    fit = mrdsl.load("cjs").set("phi ~ time", "p ~ time").fit(data, starts=8)
    assert "peaks" not in fit.to_dict()
    with pytest.raises(mrdsl.MrdslError, match="starting values: error: the model has no parameter 'S'"):
        mrdsl.load("cjs").fit(data, start={"S": 0.5})
