"""Cells, constraints and the refusals that need data. Nothing here loads a backend."""

import numpy as np
import pytest
from building import data_of

import mrdsl
from mrdsl.bind.derive.listing import list_rows
from mrdsl.bind.priors import resolve_priors

CJS = mrdsl.load("cjs")
ROWS = [("1101", 3), ("1010", 2), ("0111", 4), ("0011", 1), ("1000", 5), ("0110", 2)]
SEX, WEIGHT = list("FMFMFM"), [1.0, 2.0, 3.0, 4.0, 5.0, 9.0]


def bound(model, rows=ROWS, **more):
    return model.bind(data_of(model, rows, **({"sex": SEX, "weight": WEIGHT} if rows is ROWS else {}) | more))


def labels(model, name, **more):
    return [row.label for row in list_rows(bound(model, **more), model.derive) if row.name == name]


def test_a_cell_that_no_history_touches_is_no_parameter():
    model = CJS.set("phi ~ time", "p ~ time")
    assert labels(model, "p") == ["p[time=2]", "p[time=3]", "p[time=4]"]
    assert labels(model, "phi", rows=[("0101", 1), ("0011", 1)]) == ["phi[time=2]", "phi[time=3]"]
    assert labels(model, "p", rows=[("11.1", 1), ("10.0", 1)]) == ["p[time=2]", "p[time=4]"]


@pytest.mark.parametrize(
    ("changes", "count"),
    [
        (["phi ~ sex * time"], 2 * 3 + 1),
        (["phi ~ sex + time"], 1 + 1 + 2 + 1),
        (["phi ~ 0 + sex + time"], 2 + 2 + 1),
        (["phi ~ time + t"], 3 + 1),
        (["phi ~ sex * weight"], 4 + 1),
        (["p ~ time", "p[time = last] = p[time = last - 1]"], 1 + 2),
        (["p ~ sex:time", "p[time = 2] = p[time = 3]"], 1 + 2 * 2),
        (["p[time = 3] = 0.5"], 2),
        (["p = phi"], 1),
        (["phi ~ cohort + age"], 3 + 1 + 1),
        (["phi ~ factor(weight > 2)"], 2 + 1),
    ],
)
def test_the_number_of_parameters(changes, count):
    assert len(bound(CJS.set(*changes)).layout.roles) == count


def test_latent_ages_go_only_as_far_as_the_formula_tells_them_apart():
    def states(formula):
        return len(bound(mrdsl.load("popan").set(formula)).layout.skeleton.structure.chain.base)

    # Each count includes dead and "not yet".
    assert [states(f"phi ~ {terms}") for terms in ("1", "factor(age >= 1)", "I(min(age, 2))", "age")] == [3, 4, 5, 6]


def test_a_coefficient_is_in_the_units_of_its_column():
    model = CJS.set("phi ~ weight")
    data = data_of(model, [("11", 1), ("11", 1)], weight=[1000.0, 1200.0])
    found = model.probability(data, {"phi.baseline": 0.1, "phi.weight": 0.002, "p": 0.5})
    np.testing.assert_allclose(found, 0.5 / (1 + 9 * np.exp(-0.002 * np.array([1000, 1200]))))


def test_a_covariate_can_change_with_animal_and_occasion():
    model = CJS.set("phi ~ mass")
    data = data_of(model, [("111", 1), ("011", 1)], mass1=[1.0, np.nan], mass2=[-2.0, 3.0])
    survival = 1 / (1 + np.exp(-np.array([1.0, -2.0, 3.0])))
    found = model.probability(data, {"phi.baseline": 0.5, "phi.mass": 1, "p": 1})
    np.testing.assert_allclose(found, [survival[0] * survival[1], survival[2]])


def test_the_free_cells_of_a_simplex_share_what_a_fixed_one_leaves():
    model = mrdsl.load("multistate_3").set("psi[state = site1, to = site2] = 0.4")
    true = {"S": 1, "p": 1, "psi[state=site1, to=site3]": 0.5, "psi[state=site2]": 1 / 3, "psi[state=site3]": 1 / 3}
    np.testing.assert_allclose(model.probability(["11", "12", "13"], true), [0.1, 0.4, 0.5])


def test_a_product_over_states_is_right_for_a_parameter_that_is_the_same_in_each():
    model = mrdsl.load("msjs_age5").set("phi_juv ~ 1", "phi ~ 1", "p ~ 1")
    data = data_of(model, [("C0AA", 2), ("0A0A", 2)])
    true = {"phi_juv": 0.6, "phi": 0.8, "p": 0.5, "p_juv": 0.4, "gamma": 0.1}
    assert model.expected(data, true).value["to_adulthood"] == pytest.approx(0.36)


def test_a_product_over_time_has_a_term_for_each_interval():
    model = mrdsl.parse("model m extends cjs\nderived { all = prod(phi ^ dt) }")
    data = data_of(model, ROWS, intervals=[1, 2, 0.5])
    assert model.expected(data, {"phi": 0.8, "p": 0.5}).value["all"] == pytest.approx(0.8**3.5)


def test_survival_over_a_long_interval_keeps_its_digits():
    data = data_of(CJS, [("11", 1)], intervals=[5000])
    assert len(CJS.bind(data).layout.roles) == 2
    assert CJS.probability(data, {"phi": 0.99, "p": 1})[0] == pytest.approx(0.99**5000, rel=1e-9, abs=0)


def test_an_impossible_history_is_named_or_dropped_with_a_note():
    model = CJS.set("p = 1")
    data = data_of(model, [("1100", 3), ("1011", 2), ("0111", 1)])
    with pytest.raises(mrdsl.DataError, match=r"(?s)data:2: .*1011.*occasion 3.*--drop-impossible"):
        model.bind(data)
    problem = model.bind(data, drop_impossible=True)
    assert problem.data.animals == 4 and "line 2 (1011)" in problem.notes[0]


def test_a_covariate_of_one_animal_can_make_its_history_impossible():
    model = mrdsl.parse("model m extends cjs\nobservations { alive -> 1 : p * effort }")
    with pytest.raises(mrdsl.DataError, match="data:2"):
        model.bind(data_of(model, [("11", 1), ("11", 1), ("10", 1)], effort=[1.0, 0.0, 0.0]))


@pytest.mark.parametrize(
    ("spec", "changes", "more", "words"),
    [
        ("cjs", ["phi ~ sexx"], {}, "Did you mean 'sex'"),
        ("cjs", ["phi ~ weight"], {"weight": [1, 2, np.nan, 4, 5, 6]}, "data:3: error: 'weight' has no value"),
        ("cjs", ["p ~ flood"], {"occasion": {"flood": [0, 1, 0]}}, "Give 4 values"),
        ("cjs", ["p[time = 9] = 0"], {}, "It runs from 1 to 4"),
        ("cjs", ["phi[sex = X] = 1"], {}, "there is no sex = X"),
        ("cjs", ["phi ~ log(weight - 1)"], {}, "is not a number"),
        ("popan", ["phi ~ cohort"], {}, "have not been caught"),
        ("js_occupancy", ["p ~ weight"], {}, "likelihood = conditional"),
        ("popan", ["b[time = 1] = 0.7", "b[time = 2] = 0.7"], {}, "sum to 1.4"),
        (
            "multistate_3",
            ["psi[state = site1, to = site2] = psi[state = site2, to = site1]"],
            {},
            "cannot be held equal",
        ),
    ],
)
def test_refusals(spec, changes, more, words):
    with pytest.raises(mrdsl.MrdslError) as refusal:
        bound(mrdsl.load(spec).set(*changes), **more)
    assert words in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("observations { alive -> 1 : p * weight }", "not a probability"),
        ("entry superpopulation { alive : b / 2 }", "must sum to 1"),
        ("entry superpopulation(pool = 10) { alive : b }", "17 were seen"),
        ('observations { alive -> 1 : p * (sex == "X") }', "not a level of sex"),
    ],
)
def test_weights_are_checked_with_the_data(text, words):
    with pytest.raises(mrdsl.SpecError, match=words):
        bound(mrdsl.parse(f"model m extends popan\n{text}"))


def test_abundance_refuses_dots_that_only_some_unmarked_animals_have():
    with pytest.raises(mrdsl.DataError, match="data:2.*dot on occasion 1"):
        bound(mrdsl.load("popan"), rows=[("110", 1), (".11", 1)])


def test_what_would_be_quietly_ignored_is_noted():
    assert "changes nothing" in bound(CJS.set("p ~ time", "p[time = 1] = p[time = 2]")).notes[0]
    assert "was not used" in bound(CJS.set("phi ~ age"), age=WEIGHT).notes[0]
    without_dt = mrdsl.parse("model m extends cjs\ntransitions { alive -> alive : phi }")
    assert "does not use dt" in bound(without_dt, intervals=[1, 2, 1]).notes[0]


def test_priors_go_on_cells_where_each_is_free_and_otherwise_on_the_baseline():
    def priors(model):
        return [str(variate) for variate in resolve_priors(bound(model).layout).variates if variate.parameter == "phi"]

    assert priors(CJS.set("phi ~ time").prior("phi ~ Beta(2, 3)")) == ["phi ~ Beta(2, 3)"]
    assert priors(CJS.set("phi ~ weight").prior("phi ~ Beta(2, 3)")) == [
        "phi.baseline ~ Beta(2, 3)",
        "phi.weight ~ Normal(0, 1.5)  (default; for each standard deviation)",
    ]
    with pytest.raises(mrdsl.SpecError, match="not each free"):
        priors(CJS.set("phi ~ sex + time").prior("phi[sex = M] ~ Beta(2, 3)"))
