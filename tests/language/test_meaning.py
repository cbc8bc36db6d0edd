"""What good specs mean."""

from dataclasses import replace

import pytest

from mrdsl.errors import SpecError
from mrdsl.language.analyse import analyse
from mrdsl.language.ir.expressions import show
from mrdsl.language.syntax.library import load_source, text_source
from mrdsl.output.show.tables import arrival_text, formula_text, statement_lists

BASE = """model base
states { young, adult, dead ; alive = young, adult }
parameters { phi, p : probability }
entry first_capture
transitions { young -> adult : phi ; adult -> adult : phi ; alive -> dead : rest }
observations { young -> 01 : p ; adult -> 1 : p }
"""


def graph(child="", changes=(), priors=(), parent=BASE):
    files = (replace(text_source(parent).files[0], name="child", text=f"model m extends base\n{child}"),)
    source = text_source(parent)
    return analyse(replace(source, files=files + source.files, changes=tuple(changes), priors=tuple(priors)))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("a * b", "a + b + a:b"),
        ("a:b + c", "c + a:b"),
        ("(a + b):c - 1", "0 + a:c + b:c"),
        ("a * b - a:b", "a + b"),
        ("0 + (1 | time) + (1 | id)", "0 + (1 | time) + (1 | id)"),
        ("factor(a) + I(a ^ 2) + log(w)", "factor(a) + I(a^2) + log(w)"),
    ],
)
def test_formulas_expand_as_in_r(written, meant):
    assert formula_text(graph(changes=[f"phi ~ {written}"]).parameter("phi").formula) == meant


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("p ^ 2 ^ 3", "p ^ (2 ^ 3)"),
        ("1 + -p ^ 2", "1 + -(p ^ 2)"),
        ("1 - p / 2 - p / 4", "1 - p / 2 - p / 4"),
        ("min(p, phi, 1)", "min(min(p, phi), 1)"),
        ("p * (code == 01)", 'p * (code == "01")'),
        ("p * (state == alive)", 'p * ((state == "young") + (state == "adult"))'),
        ("p * (sex == M) * (site == “a b”)", 'p * (sex == M) * (site == "a b")'),
        ("half(half(p))", "p / 2 / 2"),
    ],
)
def test_expressions(written, meant):
    found = graph(f"let half(p) = p / 2\nobservations {{ adult -> 1 : {written} }}").sightings[1].weight
    assert show(found).replace("-p ^ 2", "-(p ^ 2)") == meant


@pytest.mark.parametrize(
    ("parameters", "edges", "valid"),
    [
        ("a : probability", "adult -> young : a ; adult -> adult : 1 - a", True),
        ("a : probability ~ to", "adult -> young : a ; adult -> adult : 1 - a", False),
        ("a : probability ~ state", "adult -> young : a ; adult -> adult : 1 - a", True),
        ("a : probability ~ state", "adult -> young : a[state = young] ; adult -> adult : 1 - a", False),
        ("a : simplex(to) ~ state:to", "adult -> alive : phi ^ dt * a", True),
        ("a : between(0, 1 - phi)", "adult -> young : a", True),
        ("a : between(0, 1)", "adult -> young : a", False),
        ("a : positive", "adult -> adult : exp(-a * dt)", True),
        ("a : real", "adult -> adult : exp(a)", False),
        ("a : probability", "adult -> adult : a * weight", True),
    ],
)
def test_the_search_for_bad_weights(parameters, edges, valid):
    child = f"parameters {{ {parameters} }}\ntransitions {{ {edges} }}"
    if valid:
        assert graph(child).parameter("a")
    else:
        with pytest.raises(SpecError, match="simplex"):
            graph(child)


def test_the_search_honours_fixed_and_tied_cells():
    child = "parameters { a : probability }\ntransitions { adult -> young : 1 - a }"
    assert graph(child, ["a = phi"]).constraints and graph(child, ["a = 1"]).constraints
    with pytest.raises(SpecError, match="cannot pass 1"):
        graph(child, ["a = 1", "a = free"])


def test_an_unused_inherited_parameter_goes_with_all_that_names_it():
    parent = BASE + "priors { p ~ Beta(2, 2) }\nconstraints { p[time = 2] = 1 }\nderived { q = 1 - p ; r = 2 * q }"
    found = graph("observations { young -> 01 : 1 ; adult -> 1 : 1 }", parent=parent)
    assert [p.name for p in found.parameters] == ["phi"]
    assert not (found.priors or found.constraints or found.derived)


@pytest.mark.parametrize("change", ["phi ~ 1", "phi = 0.5"])
def test_parts_that_no_longer_exist_take_their_priors_and_quantities(change):
    child = "parameters { phi ~ (1 | time) }\npriors { phi.sd_time ~ Uniform(0, 5) }\nderived { v = phi.sd_time ^ 2 }"
    assert graph(child).priors and graph(child).derived
    assert not (graph(child, [change]).priors or graph(child, [change]).derived)


def test_a_constraint_outlives_a_new_formula_and_yields_to_its_own_left_side():
    found = graph("constraints { p = 1 ; phi[time = 1] = 0 }", ["p ~ time", "phi[time = 1] = phi[time = last - 1]"])
    assert statement_lists(found)["constraints"] == ["p = 1", "phi[time=1] = phi[time=last-1]"]


def test_a_prior_on_an_interaction_in_either_order():
    assert graph(changes=["phi ~ sex * t"], priors=["phi.t:sex ~ Normal(0, 1)"]).priors[0].part == "sex:t"


def test_first_captures_start_after_then():
    found = graph("observations { young -> 01 : p then adult }")
    assert [arrival_text(arrival) for arrival in found.entry.arrivals] == ["01 -> adult", "1 -> adult"]


def test_a_pool_brings_a_parameter_named_inclusion():
    found = graph(
        "entry superpopulation(pool = 2 * n, by = a, b) { young : t == 1 }", priors=["inclusion ~ Beta(1, 2)"]
    )
    assert found.parameter("inclusion").type == "probability"
    assert (found.entry.inclusion, found.entry.by) == (None, ("a", "b"))


def test_a_redefined_set_changes_the_parents_edges():
    found = graph("states { old ; alive = young, adult, old }\ntransitions ageing { adult -> old : 0.1 }")
    assert [step.name for step in found.steps] == ["", "ageing"]
    assert ("old", "dead") in [(edge.source, edge.target) for edge in found.steps[0].edges]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_files_as_people_save_them(tmp_path, encoding, line_end):
    text = BASE.replace("phi", "survie_é").replace(" : ", "\u00a0: ").replace("01", "“01”").replace("\n", line_end)
    (tmp_path / "m.mr").write_bytes(text.encode(encoding))
    found = analyse(load_source(tmp_path / "m.mr"))
    assert (found.parameters[0].name, found.codes) == ("survie_é", ("0", "01", "1"))


def test_extends_looks_beside_the_file_and_then_in_the_library(tmp_path):
    for name, parent in {"cjs": "cjs", "mine": "cjs", "a": "b", "b": "a"}.items():
        (tmp_path / f"{name}.mr").write_text(f"model {name} extends {parent}")
    names = [file.name for file in load_source(tmp_path / "mine.mr").files]
    assert names == [str(tmp_path / "mine.mr"), str(tmp_path / "cjs.mr"), "cjs.mr"]
    with pytest.raises(SpecError, match="extend each other"):
        load_source(tmp_path / "a.mr")
