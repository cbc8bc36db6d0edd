"""Each statement of a spec is used, refused, or named in a warning."""

import math

import pandas as pd
import pytest
from building import data_of, evaluated, random_theta

import mrdsl
from mrdsl.bind.checks.priors import prior_notes

ROWS = {"11011": 3, "10101": 2, "01110": 4, "11100": 2, "00111": 1, "10010": 5}
SEXES, WEIGHTS = list("FMFMFM"), [10, 12, 14, 16, 18, 20]


def variant(text, parent="cjs"):
    return mrdsl.parse(f"model m extends {parent}\n{text}")


def birds(model, rows=ROWS, **more):
    return data_of(model, rows, **{"sex": SEXES, "weight": WEIGHTS, "male": [0, 1] * 3} | more)


def values(model, true, **more):
    return model.expected(birds(model, **more), true)["value"]


def notes(model, **more):
    return " ".join(model.bind(birds(model, **more)).notes)


def logistic(x):
    return 1 / (1 + math.exp(-x))


def test_a_selector_on_a_number_gives_the_value_there():
    model = variant(
        "parameters { phi ~ weight + male }\nderived { a = phi[weight = 15, male = 1] ; "
        "b = a / phi[male = 0, weight = 25] }"
    )
    found = values(model, {"phi.baseline": 0.2, "phi.weight": 0.1, "phi.male": -0.5, "p": 0.5})
    a, b = (logistic(math.log(0.25) + x) for x in (1.5 - 0.5, 2.5))
    assert [found["a"], found["b"]] == pytest.approx([a, a / b])


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("phi[sx = M]", "sx"),
        ("phi[sex = W]", "W"),
        ("p[sex = W]", "W"),
        ("phi[weight = heavy]", "heavy"),
        ("sum(phi, over = sx)", "sx"),
    ],
)
def test_a_selector_that_names_nothing_is_refused(line, said):
    model = variant(f"parameters {{ phi ~ sex + weight }}\nderived {{ x = {line} }}")
    with pytest.raises(mrdsl.MrdslError, match=said):
        model.bind(birds(model))


def test_a_quantity_by_age_goes_as_far_as_its_longest_part():
    text = "parameters { phi ~ factor(age >= 1) ; p ~ age }\nderived { both = phi * p }"
    found = values(variant(text), {"phi": [0.3, 0.8], "p.baseline": 0.5, "p.age": 0.4})
    assert found["both[age=3]"] == pytest.approx(0.8 * logistic(1.2))


def test_a_product_with_a_gap_is_left_out_and_named():
    model = variant("parameters { phi ~ sex + time }\nderived { whole = prod(phi) }")
    rows = {"11011": 3, "00101": 2, "01110": 4, "00111": 2, "10110": 1, "00110": 5}
    problem = model.bind(birds(model, rows))
    found = evaluated(model, problem, "pymc", random_theta(problem))[1]
    assert found["whole[sex=F]"] == pytest.approx(math.prod(found[f"phi[sex=F, time={t}]"] for t in range(1, 5)))
    assert "whole[sex=M]" not in found
    assert "whole" in " ".join(problem.notes)


@pytest.mark.parametrize(
    ("changes", "equal"),
    [
        (["p[time = 2, 3] = p[time = 4]", "p[time = 3] = p[time = 5]"], [(2, 4), (3, 5)]),
        (["p[time = 2] = p[time = 3]", "p[time = 3] = p[time = 4]"], [(2, 3, 4), (5,)]),
        (["p[time = 3] = p[time = 4]", "p[time = 2] = p[time = 3]"], [(2, 3, 4), (5,)]),
        (["p[time = 2] = p[time = 3]", "p[time = 3] = p[time = 2]"], [(2, 3), (4,), (5,)]),
    ],
)
def test_a_tie_changes_only_the_cells_that_it_names(changes, equal):
    model = mrdsl.load("cjs").set("p ~ time", *changes)
    problem = model.bind(birds(model))
    found = evaluated(model, problem, "pymc", random_theta(problem))[1]
    sets = [{round(found[f"p[time={t}]"], 12) for t in times} for times in equal]
    assert [len(own) for own in sets] == [1] * len(equal)
    assert len(set.union(*sets)) == len(equal)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("parameters { p ~ time }\nconstraints { p[time = 2] = 0.3 ; p[time = 2, 3] = 0.4 }", "a later one holds"),
        ("parameters { p ~ time }\nconstraints { p[time = 1] = 0.3 }", "no history can touch"),
        ("parameters { p ~ time }\nconstraints { p = 0.3 }", "The formula p ~ time has no effect"),
        ("parameters { phi ~ time + rain }", "rain cannot be told apart from time"),
        ("parameters { phi ~ rain + time }", "time cannot be told apart from"),
        ("parameters { phi ~ time + (1 | time) }", "leaves nothing for (1 | time)"),
        ("let ph = 0.3", "Nothing uses `let ph`"),
        ("transitions { alive -> alive : phi / 2 ; alive -> dead : (1 - phi) / 2 }", "stays in alive as well"),
    ],
)
def test_a_statement_with_no_effect_is_named(text, said):
    assert said in notes(variant(text), occasion={"rain": [3, 1, 4, 1.5]})


@pytest.mark.parametrize(
    "text",
    [
        "parameters { p ~ time }\nconstraints { p[time = 2, 3] = 0.4 ; p[time = 2] = 0.3 }",
        "parameters { phi ~ sex * time ; p ~ 0 + sex + rain }",
        "transitions { alive -> alive : phi ; alive -> dead : rest }",
        "transitions { alive -> alive : phi ; alive -> dead : 1 - phi }",
    ],
)
def test_a_sound_spec_gets_no_warning(text):
    assert notes(variant(text), occasion={"rain": [3, 1, 4, 1.5, 2]}) == ""


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("parameters { p ~ time }\npriors { p[time = 1] ~ Beta(9, 1) }", "no history can touch"),
        ("parameters { p ~ time }\nconstraints { p[time = 2] = 0.9 }\npriors { p[time = 2] ~ Beta(9, 1) }", "fixes"),
        ("parameters { p ~ time }\npriors { p[time = 2] ~ Beta(9, 1) ; p ~ Beta(2, 2) }", "a later prior holds"),
        ("parameters { phi ~ weight }\npriors { phi ~ Beta(7, 3) }", "far outside the data"),
    ],
)
def test_a_prior_with_no_effect_is_named(text, said):
    model = variant(text)
    assert said in " ".join(prior_notes(model.bind(birds(model)).layout))


def test_a_prior_on_a_tied_parameter_is_refused():
    with pytest.raises(mrdsl.MrdslError, match="Put it on p"):
        model = mrdsl.load("closed_mb").set("c = p").prior("c ~ Beta(80, 20)")
        model.fit(birds(model), "pymc")


def test_an_inherited_edge_is_named_and_can_be_removed():
    stated = "states { gone }\ntransitions { alive -> gone : 1 - phi / 2 ; %s }"
    with pytest.raises(mrdsl.MrdslError, match=r"(?s)inherited.*alive -> alive : none"):
        variant(stated % "")
    model = variant(stated % "alive -> alive : none ; alive -> dead : none")
    assert model.probability("11", {"phi": 0.8, "p": 0.5}) == pytest.approx(0.2)


def test_an_inherited_derived_quantity_can_be_removed():
    names = [[own.name for own in variant(text, "popan").graph.derived] for text in ("", "derived { N = none }")]
    assert set(names[0]) - set(names[1]) == {"N", "f", "lambda"}  # the last two are made of N


def test_none_for_what_is_not_inherited_is_refused():
    with pytest.raises(mrdsl.MrdslError, match="NN"):
        variant("derived { NN = none }", "popan")


def test_an_animal_that_was_not_released_cannot_be_found_dead():
    """Marked, then caught and kept: it lived, stayed and was caught, and no more can be said."""
    model = mrdsl.load("live_dead")
    data = mrdsl.read(pd.DataFrame({"ch": ["101000", "101001"], "freq": [-1, 1]}), code_width=2)
    assert model.probability(data, {"S": 0.7, "r": 0.4, "F": 0.9, "p": 0.5})[0] == pytest.approx(0.7 * 0.9 * 0.5)


def test_dots_of_a_whole_site_need_that_site_kept_apart():
    rows, sites = {"1101": 9, "0110": 8, "1011": 7, "11..": 9, "01..": 8, "10..": 9}, list("AAABBB")
    model = mrdsl.load("closed_m0")
    with pytest.raises(mrdsl.MrdslError, match="by = site"):
        model.bind(data_of(model, rows, site=sites))


def test_a_tie_that_a_mixed_term_would_ignore_is_refused():
    import pandas as pd

    frame = pd.DataFrame({"ch": ["1101", "1011", "0111"], "w": [1.0, 2.0, 4.5]})
    model = mrdsl.load("cjs").set("p ~ I(w * rain)", "p[time = 2] = p[time = 3]")
    with pytest.raises(mrdsl.MrdslError, match="cannot be tied"):
        model.bind(mrdsl.read(frame, occasion={"rain": [1, 2, 3, 5]}))
