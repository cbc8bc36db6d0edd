"""Every real file, against published totals or its twin in another layout."""

import json
import re
from collections import Counter

import pytest

import mrdsl
from mrdsl.data.coding import for_codes, own_codes
from mrdsl.data.reader import read

SEXES = {"groups": {"sex": ["M", "F"]}}


def tally(data):
    found = Counter()
    for history, count in zip(data.history_texts(data.histories), data.counts, strict=True):
        found[history] += count
    return found


@pytest.mark.parametrize(
    ("names", "first", "animals"),
    [
        ("field/dipper.inp field/dipper.txt field/dipper.csv field/dipper_headed.txt", SEXES, 294),
        ("field/geese.inp field/geese.csv field/geese_headed.txt", {}, 21435),
        ("field/humpback.csv field/humpback_counts.csv", {}, 1267),
        ("teaching/weight.inp teaching/weight.txt", SEXES | {"covariates": ["weight"]}, 600),
    ],
)
def test_twins_agree(shared_data, names, first, animals):
    head, *others = names.split()
    expected = tally(read(shared_data / head, **first))
    assert expected.total() == animals
    assert all(tally(read(shared_data / name)) == expected for name in others)


@pytest.mark.parametrize(
    ("name", "counts", "options"),
    [
        *((f"field/{name}", 1, {}) for name in ("capsid.inp", "wolf.inp", "walleye.dat")),
        *((f"teaching/{name}.inp", 1, {}) for name in ("edwardsandeberhardt", "missing_occasion_dot", "two_optima")),
        *((name, 2, SEXES) for name in ("field/chase.inp", "field/turtle.inp", "teaching/ld1.inp")),
        ("teaching/utf16.inp", 1, {}),
        ("teaching/blckduck.inp", 1, {"covariates": ["age", "weight", "wing", "condition"], "code_width": 2}),
        ("field/two_tags.inp", 1, {"covariates": ["other", "group"]}),
        *((f"simulated/{name}.csv", 1, {}) for name in ("chicks_and_adults", "pair_bond")),
        ("simulated/flocks.csv", 0, {}),
    ],
)
def test_records_match_a_naive_reading(shared_data, name, counts, options):
    text = (shared_data / name).read_text("utf-16" if "utf16" in name else "utf-8")
    text = "".join(part.split("*/")[-1] for part in text.split("/*")).replace(";", " ").replace(",", " ")
    expected = Counter()
    for history, *rest in filter(None, map(str.split, text.splitlines())):
        if history != "ch" and history[0] != "!":
            expected[history] += sum(abs(float(count)) for count in rest[:counts]) if counts else 1
    assert tally(read(shared_data / name, **options)) == +expected


def test_matrices_and_logs(shared_data):
    bats, augmented = read(shared_data / "field/leisleri.txt"), read(shared_data / "teaching/heterogeneity.csv")
    assert (bats.animals, bats.occasions, augmented.animals) == (181, 19, 535 - 300)
    book = read(shared_data / "teaching/cjs-pivot.xlsx", blank="unseen")
    assert (book.history_text(0), book.histories.sum()) == ("10110000000", 24)
    turtles = read(shared_data / "field/turtle_captures.csv", id="Number", time="Date")
    assert {"2.1", "2.2"} < set(turtles.columns["Number"].words())
    assert turtles.histories.sum() == 130 and turtles.columns["Coords"].doubt


def test_the_dipper_m_array_of_lebreton_1992(shared_data, cli):
    status, out, _ = cli("data", shared_data / "field/dipper.inp", "--groups", "sex=M,F", "--json")
    array = json.loads(out)["m_array"]
    assert (status, array["released"], array["never"]) == (0, [22, 60, 78, 80, 88, 98], [9, 35, 42, 32, 37, 46])
    assert array["recaptured"][3] == [0, 0, 0, 45, 1, 2]


OPTIONS = {
    **dict.fromkeys(["dipper.inp", "chase.inp", "turtle.inp", "ld1.inp", "burnham_geese_age.inp"], SEXES),
    "weight.inp": SEXES | {"covariates": ["weight"]},
    "blckduck.inp": {"covariates": ["age", "weight", "wing", "condition"]},
    "two_tags.inp": {"covariates": ["other", "group"]},
    "huggins_covariate.inp": {"covariates": ["x"]},
    "known_8_groups.inp": {"groups": {"group": list("abcdefghijkl")}, "covariates": ["x"]},
    "turtle_captures.csv": {"id": "Number", "time": "Date"},
}
NO_HISTORIES = {"nest_killdeer.inp", "brownie_mallard_matrix.inp"}
ALARMS = "more than one row|stand-ins|as a measurement|like deaths|--recode|not seen, so|totals|in order|evenly|m-array"


def test_sound_files_raise_no_alarm(shared_data):
    files = [path for folder in ("field", "teaching", "mark") for path in (shared_data / folder).iterdir()]
    alarms = {}
    for path in (path for path in files if path.name not in NO_HISTORIES):
        data = read(path, **OPTIONS.get(path.name, {}))
        alarms[path.name] = [note for note in for_codes(data, own_codes(data)).notes if re.search(ALARMS, note)]
    assert len(alarms) > 30 and not any(alarms.values()), alarms


def test_a_log_with_flags_is_not_taken_for_histories(shared_data):
    with pytest.raises(mrdsl.DataError, match="--id"):
        read(shared_data / "field/turtle_captures.csv")
