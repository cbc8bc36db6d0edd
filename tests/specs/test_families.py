"""Program MARK's families: against its stored output, and against their likelihoods as the literature writes them."""

import itertools
import json
import math
import shlex

import numpy as np
import pytest
from building import data_of, evaluated, random_theta, rows_of

import mrdsl

TEETH = "mark/pradel_fish_teeth_10.inp --intervals 2.565,1.315,1.425,1.25,1.565,1.1,1.89,1.065,0.98"
slow = pytest.mark.slow


def case(words, fit, estimates=None, marks=()):
    return pytest.param(words, fit, estimates or {}, id=words.split()[0], marks=marks)


@pytest.mark.parametrize(
    ("words", "fit", "estimates"),
    [
        case(
            "robust mark/robust_course_4x4.inp --sessions 4,4,4,4 --set 'stay_away = leave'",
            (-23.250865, 7, -9.0841979),
            {"S": (0.6006561, 0.0348077), "N[session=1]": (91.225965, 2.3340579)},
        ),
        case(f"pradel_lambda {TEETH}", (860.50467, 3, 866.57718), {"f": (0.0246714, 0.0076449)}),
        case("nest_survival mark/nest_killdeer.inp", (42.51028, 1, 44.52951)),
        case(f"pradel {TEETH}", (860.50467, 3, 866.57718), {"f": (0.0246714, 0.0076449)}, slow),
        case(f"pradel_seniority {TEETH}", (860.50467, 3, 866.57718), {"f": (0.0246714, 0.0076449)}, slow),
        case(
            "huggins mark/huggins_covariate.inp --covariates X --set 'p ~ X + time'",
            (467.91880, 6, 480.09453),
            {"N": (131.86567, 17.039193)},
            slow,
        ),
        case("closed_mb mark/closed_6.inp", (97.987475, 3, 104.09462), {"N": (40.829547, 3.0854502)}, slow),
        case("brownie mark/brownie_mallard_matrix.inp --set 'f ~ time'", (65396.247, 43, 65482.337), marks=slow),
        case(
            "live_dead mark/burnham_geese_age.inp --groups stage=adult,young "
            "--set 'S ~ stage' --set 'p ~ stage' --set 'r ~ stage' --set 'F ~ stage'",
            (8723.1124, 8, 8739.1304),
            marks=slow,
        ),
    ],
)
def test_mark_is_matched(words, fit, estimates, shared_data, cli, monkeypatch):
    monkeypatch.chdir(shared_data)
    found = json.loads(cli("fit", *shlex.split(words), "--json")[1])
    assert [found["fit"][key] for key in ("neg2lnl", "parameters", "aicc")] == pytest.approx(fit, abs=0.002)
    assert found["warnings"] == []
    for label, (value, error) in estimates.items():
        (row,) = (
            r for r in found["estimates"] if label == r["name"] + "".join(f"[{a}={x}]" for a, x in r["index"].items())
        )
        assert row["estimate"] == pytest.approx(value, rel=2e-4, abs=2e-4)
        assert row["se"] == pytest.approx(error, rel=0.01)


# The robust design

SIZES, GAPS = (2, 3, 1, 2), (1.5, 1, 0.5)
ROBUST = {"11010100": 3, "01000001": 2, "00111010": 1, "00001000": 4, "10000000": 5, "00000111": 2, "00000001": 1}
ROBUST |= {"10010000": -2}


def kendall(rows, full):
    """Kendall, Nichols & Hines (1997): seen or not in each session, times the closed likelihood of each."""
    total, caught = 0.0, [0] * len(SIZES)
    star = [1 - (1 - rows[f"p[session={s + 1}]"]) ** size for s, size in enumerate(SIZES)]
    for history, count in ROBUST.items():
        parts = [history[sum(SIZES[:s]) : sum(SIZES[: s + 1])] for s in range(len(SIZES))]
        seen = [s for s, part in enumerate(parts) if "1" in part]
        where, log = np.array([1.0, 0, 0]), 0.0  # here, away, dead
        for s in range(seen[0] + 1, seen[-1] + 1 if count < 0 else len(SIZES)):
            live, leave, stay = rows["S"] ** GAPS[s - 1], rows["leave"], rows["stay_away"]
            moves = [
                [live * (1 - leave), live * leave, 1 - live],
                [live * (1 - stay), live * stay, 1 - live],
                [0, 0, 1],
            ]
            where = where @ moves * ([star[s], 0, 0] if s in seen else [1 - star[s], 1, 1])
        for s in seen:
            p, first = rows[f"p[session={s + 1}]"], parts[s].index("1")
            later = "" if count < 0 and s == seen[-1] else parts[s][first + 1 :]
            within = (1 - p) ** first * p * rows["c"] ** later.count("1") * (1 - rows["c"]) ** later.count("0")
            log += math.log(within / (1 if full else star[s]))
            caught[s] += abs(count)
        total += abs(count) * (log + math.log(where.sum()))
    for s, n in enumerate(caught if full else ()):
        missed = rows[f"N[session={s + 1}]"] - n
        total += missed * math.log(1 - star[s]) + math.lgamma(n + missed + 1) - math.lgamma(missed + 1)
    return total, np.divide(caught, star)


@pytest.mark.parametrize(
    ("name", "backend"),
    [("robust", "pymc"), ("robust_huggins", "pymc"), pytest.param("robust_huggins", "jax", marks=slow)],
)
def test_the_robust_design_is_kendalls(name, backend):
    model = mrdsl.load(name).set("p ~ session", "c = free")
    intervals = [x for size, gap in zip(SIZES, [*GAPS, 0], strict=True) for x in [*[0] * (size - 1), gap]][:-1]
    problem = model.bind(data_of(model, ROBUST, intervals))
    found, rows = evaluated(model, problem, backend, random_theta(problem))
    expected, present = kendall(rows, name == "robust")
    assert found == pytest.approx(expected, abs=1e-9)
    if name == "robust_huggins":
        assert [rows[f"N[session={s}]"] for s in (1, 2, 3, 4)] == pytest.approx(present)


@slow
def test_one_session_is_a_closed_population_with_huggins_variance():
    data = mrdsl.load("closed_m0").simulate({"p": 0.3}, occasions=4, animals=150, seed=1).data.to_frame()
    closed = rows_of(mrdsl.load("huggins").fit(data))["N"]
    robust = rows_of(mrdsl.load("robust_huggins").fit(mrdsl.read(data, sessions=[4])))["N[session=1]"]
    assert robust[1:5] == pytest.approx(closed[1:5], rel=1e-5)


def test_a_long_session_costs_no_more_than_its_occasions():
    from mrdsl.bind.work import blocks

    model = mrdsl.load("robust")
    true = {"S": 0.8, "leave": 0.2, "stay_away": 0.4, "p": 0.1}
    problem = model.bind(model.simulate(true, sessions=[40, 40, 40], animals=600, seed=1).data)
    assert len(problem.layout.skeleton.structure.chain.base) == 5
    assert len(blocks.whole(problem).runs.start) <= 2 * 120


@slow
@pytest.mark.parametrize("name", ["robust", "robust_huggins"])
def test_intervals_for_abundance_cover_the_animals_that_were_present(name):
    truth = mrdsl.parse(
        "model open extends robust; parameters { b : simplex(time) }; entry superpopulation { here : b }"
    )
    true = {"S": 0.8, "leave": 0.2, "stay_away": 0.4, "p": 0.3, "b": [0.4, 0.2, 0.2, 0.2]}
    model, hits = mrdsl.load(name), []
    for seed in range(150):
        simulation = truth.simulate(true, sessions=[3, 2, 4, 3], animals=500, seed=seed)
        rows = model.fit(simulation.data, starts=1, ci="wald").estimates.query("name == 'N'")
        present = simulation.truth.value[rows.index]
        hits += [*((rows.lower <= present) & (present <= rows.upper))]
    assert 0.92 < np.mean(hits) < 0.98


# Pradel


def pradel(histories, phi, p, gamma):
    """Pradel's form: time run backward to the first capture, and forward from it."""
    count = len(phi) + 1
    unseen_before, unseen_after = [1.0], [1.0]
    for t in range(1, count):
        unseen_before.append(1 - gamma[t - 1] + gamma[t - 1] * (1 - p) * unseen_before[-1])
        unseen_after.insert(0, 1 - phi[-t] + phi[-t] * (1 - p) * unseen_after[0])
    new = [unseen_before[t] * math.prod(phi[:t]) * math.prod(gamma[t:]) * p for t in range(count)]
    total = 0.0
    for history, animals in histories.items():
        first, last = history.index("1"), history.rindex("1")
        looks = math.prod(p if code == "1" else 1 - p for code in history[first + 1 : last + 1])
        total += animals * math.log(new[first] / sum(new) * math.prod(phi[first:last]) * looks * unseen_after[last])
    return total


@pytest.mark.parametrize(
    ("name", "varied"), [("pradel", "f"), ("pradel_lambda", "lambda"), ("pradel_seniority", "gamma")]
)
def test_the_three_forms_are_pradels(name, varied):
    histories = {"".join(codes): i for i, codes in enumerate(itertools.product("01", repeat=4)) if i}
    model, lengths = mrdsl.load(name).set(f"{varied} ~ time"), np.array([2, 0.5, 1])
    problem = model.bind(data_of(model, histories, lengths))
    found, rows = evaluated(model, problem, "pymc", random_theta(problem, 3))
    gamma = np.array([rows[f"gamma[time={t}]"] for t in (1, 2, 3)])
    assert found == pytest.approx(pradel(histories, rows["phi"] ** lengths, rows["p"], gamma**lengths), abs=1e-9)


@slow
def test_growth_below_survival_is_cut_off_and_said():
    true = {"phi": 0.8, "p": 0.7, "f": [0.5, 0, 0.4, 0.3]}
    data = mrdsl.load("pradel").set("f ~ time").simulate(true, occasions=5, animals=900, seed=4).data
    by_f, by_lambda = (
        mrdsl.load(n).set(f"{x} ~ time").fit(data) for n, x in (("pradel", "f"), ("pradel_lambda", "lambda"))
    )
    assert rows_of(by_f)["f[time=2]"].status == "boundary"
    assert by_lambda.statistics["neg2lnl"] == pytest.approx(by_f.statistics["neg2lnl"], abs=2e-3)
    assert any(own.startswith("lambda[time=2] is at or past the limit") for own in by_lambda.warnings)


# Known fates, and what a likelihood is made of


def test_censoring_is_no_part_of_a_known_fate_likelihood(tmp_path):
    (file := tmp_path / "fates.inp").write_text("101010 10;\n101100 4;\n100010 3;\n001011 2;\n100000 5;\n")
    lived, died = 30 + 4 + 6 + 2 + 5, 4 + 2
    share = lived / (lived + died)
    fit = mrdsl.load("known_fate").fit(file).statistics
    assert fit["neg2lnl"] == pytest.approx(-2 * (lived * math.log(share) + died * math.log(1 - share)))
    assert (fit["parameters"], fit["sample_size"]) == (1, lived + died)


def test_censoring_that_is_tied_to_survival_stays_in(tmp_path):
    from mrdsl.inference.censoring import censoring_part

    (file := tmp_path / "fates.inp").write_text("101010 10;\n101100 4;\n100010 3;\n")
    problem = mrdsl.load("known_fate").set("followed = S").bind(file)
    part, (warning,) = censoring_part(problem, np.array([0.5]))
    assert not any(part) and "include the censoring" in warning


@pytest.mark.parametrize(
    ("size", "expected"), [("animals * occasions", 18), ("captures", 12), ("releases", 10), ("captures(2) + 1", 6)]
)
def test_a_spec_says_its_sample_size(size, expected):
    model = mrdsl.parse(f"model m extends multistate_2\nlikelihood {{ sample_size = {size} }}")
    assert model.bind(data_of(model, {"102": 3, "120": -2, "011": 1})).sample_size == expected


def test_compare_gives_unlike_specs_one_set_of_constants_and_refuses_unlike_likelihoods():
    from mrdsl.workflows.compare.candidates import find_candidates

    data = mrdsl.read([[1, 0, 1, 0], [0, 1, 1, 1], [1, 1, 0, 0], [0, 0, 0, 1], [1, 0, 0, 0]])
    found, notes = find_candidates([mrdsl.load("closed_m0"), mrdsl.load("popan")], (), data, False, False)
    assert {(own.problem.sample_size, round(own.problem.constant, 9)) for own in found} == {(9, round(-math.log(6), 9))}
    assert "default" in notes[0]
    robust = mrdsl.read(data.to_frame(), sessions=[2, 2])
    for other in ("robust_huggins", "robust_js"):
        with pytest.raises(mrdsl.MrdslError, match="cannot be compared"):
            find_candidates([mrdsl.load("robust"), mrdsl.load(other)], (), robust, False, False)


# Nests


def test_success_is_the_product_of_the_days_of_a_period(tmp_path):
    (file := tmp_path / "nests.inp").write_text("Nest survival group=1;\n1 5 5 0 1;\n2 3 6 1 2;\n")
    daily, model = [0.9, 0.8, 0.7, 0.6, 0.5], mrdsl.load("nest_survival").set("let period = 4")
    assert model.set("S ~ time").probability(file, {"S": daily}) == pytest.approx(
        [0.9 * 0.8 * 0.7 * 0.6, 0.8 * (1 - 0.21)]
    )
    by_day = model.set("S ~ time").expected(file, {"S": daily}).query("name == 'success'").value
    assert list(by_day) == pytest.approx([0.9 * 0.8 * 0.7 * 0.6, 0.8 * 0.7 * 0.6 * 0.5])
    by_age = model.set("S ~ factor(age >= 1)").expected(file, {"S": [0.5, 0.9]}).value
    assert by_age["success[age=0]"] == pytest.approx(0.5 * 0.9**3)
    assert model.set("let period = 28").expected(file, {"S": 0.9}).value["success"] == pytest.approx(0.9**28)


# A state for each code


def test_a_family_of_states_is_the_spec_written_out():
    written, family = mrdsl.load("multistate_3"), mrdsl.load("multistate")
    data = written.simulate(occasions=4, animals=90, fill=True, seed=1).data.to_frame()
    lettered = mrdsl.read(data.assign(ch=data.ch.str.translate(str.maketrans("123", "KLM"))))
    suited, problem = family.suited(lettered), family.bind(lettered)
    assert problem.layout.graph.states == ("K", "L", "M", "dead")
    theta = random_theta(problem)
    assert evaluated(suited, problem, "pymc", theta)[0] == pytest.approx(
        evaluated(written, written.bind(data), "pymc", theta)[0]
    )


def test_ten_sites_are_simulated_and_a_move_can_be_fixed():
    model = mrdsl.load("multistate").set("psi[state = A, to = J] = 0")
    data = model.simulate(occasions=3, animals=400, first=dict.fromkeys("ABCDEFGHIJ", 1), fill=True, seed=1).data
    assert len(model.bind(data).layout.roles) == 10 + 10 + 89


@pytest.mark.parametrize(
    ("changes", "histories", "message"),
    [
        ([], ["AB0", "aB0"], "differ only in case"),
        (["p[state = Z] = 0.5"], ["AB0", "BB0"], "Z"),
    ],
)
def test_a_family_refuses_what_the_codes_do_not_bear_out(changes, histories, message):
    import pandas as pd

    with pytest.raises(mrdsl.MrdslError, match=message):
        mrdsl.load("multistate").set(*changes).bind(pd.DataFrame({"ch": histories}))


# A limit in min or max, past which the likelihood is flat


def test_a_limit_hides_no_parameter_from_the_count():
    model = mrdsl.load("brownie").set("S ~ time", "f ~ time")
    # Brownie et al. (1985): with as many years of recovery as of marking, every f and all S but the last.
    assert model.estimable(5)[1:3] == (9, 9)


def test_a_search_that_strays_past_a_limit_comes_back():
    true = {"phi": 0.8, "p": 0.5, "f": 0.02}
    data = mrdsl.load("pradel").simulate(true, occasions=5, animals=300, seed=3).data
    by_f, by_lambda = (mrdsl.load(name).fit(data) for name in ("pradel", "pradel_lambda"))
    assert by_lambda.statistics["neg2lnl"] == pytest.approx(by_f.statistics["neg2lnl"], abs=1e-5)
    assert by_lambda.warnings == []


def test_pradels_rates_cannot_depend_on_age():
    with pytest.raises(mrdsl.MrdslError, match="whole population"):
        mrdsl.load("pradel").set("phi ~ factor(age >= 1)").bind([[1, 0, 1], [0, 1, 1]])


@slow
def test_rates_in_different_units_are_not_averaged():
    data = (
        mrdsl.load("pradel")
        .simulate({"phi": 0.8, "p": 0.6, "f": 0.3}, occasions=4, animals=400, intervals=[2] * 3, seed=1)
        .data
    )
    found = mrdsl.compare(data, ["pradel", "popan"])
    assert set(found.averaged.name) == {"phi", "p"}
    assert any(own.startswith("f is not averaged") for own in found.warnings)
