"""Tables for people, and as files."""

import itertools
import re

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mrdsl
from mrdsl.bind.derive.rows import Row
from mrdsl.data.timeline import Timeline
from mrdsl.output.labels import labels_of

CELLS = list(itertools.product("FM", range(1, 6), range(3)))


def row(sex, time, age):
    return Row("p", {"sex": sex, "time": time, "age": age}, "parameter", "unit")


def named_by(label):
    def levels(text):
        runs = [own.split("..") for own in text.split(", ")]
        return [level for run in runs for level in (range(int(run[0]), int(run[-1]) + 1) if run[0].isdigit() else run)]

    return set(itertools.product(*map(levels, re.fullmatch(r"p\[sex=(.*), time=(.*), age=(.*)\]", label).groups())))


@given(st.lists(st.sampled_from(["in", "out", "absent"]), min_size=len(CELLS), max_size=len(CELLS)))
def test_labels_name_the_cells_that_share_a_value_and_no_others(kinds):
    inside = {CELLS[0], *(cell for cell, kind in zip(CELLS, kinds, strict=True) if kind == "in")}
    every = inside | {cell for cell, kind in zip(CELLS, kinds, strict=True) if kind == "out"}
    labels = labels_of(*([row(*cell) for cell in sorted(own)] for own in (inside, every)), Timeline(5))
    assert set().union(*map(named_by, labels)) & every == inside


def test_each_value_is_printed_once_and_every_row_is_kept():
    model = mrdsl.load("cjs").set("p[time = 5] = 0", "phi ~ factor(min(age, 2)) + t")
    fit = model.fit(model.simulate({"phi": 0.8, "p": 0.6}, occasions=9, animals=300, seed=1).data)
    labels = re.findall(r"^  (\S.*?)  ", repr(fit), re.MULTILINE)
    assert labels[-6:-1] == [
        "p[time=2..4, 6..9]",
        "p[time=5]",
        "phi.baseline",
        "phi: min(age,2)=1",
        "phi: min(age,2)=2",
    ]
    assert {"p[time=3]", "phi.factor(min(age,2))[factor(min(age,2))=1]"} <= {*fit.estimates.index}


def test_coefficients_that_run_off_take_one_line():
    histories = ["1" + "1" + "".join(rest) for rest in itertools.product("01", repeat=3)]
    data = pd.DataFrame({"ch": histories * 2, "sex": ["F"] * 8 + ["M"] * 8, "freq": range(1, 17)})
    fit = mrdsl.load("cjs").set("p ~ time + sex").fit(data)
    assert re.search(r"p\.time\[time=3\.\.5\] .* no finite value", repr(fit)) and "p.time[" not in "".join(fit.warnings)


def test_files_keep_a_users_text_as_text(optimum, tmp_path):
    for kind in ("csv", "md", "tex") * 2:
        optimum.report(tmp_path / f"table.{kind}")
    table = pd.read_csv(tmp_path / "table.csv")
    assert table.estimate.tolist() == pytest.approx(optimum.estimates.estimate.tolist()) and table.site[1][0] == "'"
    assert r"phi\[site=\<img src" in (tmp_path / "table.md").read_text()
    assert r"=1+1 \$\textbackslash{}nonsense\$" in (tmp_path / "table.tex").read_text()
    (tmp_path / "paper.tex").write_text("my paper")
    with pytest.raises(mrdsl.MrdslError, match="would be overwritten"):
        optimum.report(tmp_path / "paper.tex")
