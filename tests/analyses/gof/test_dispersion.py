import itertools
import math
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import mrdsl
from mrdsl.analyses.gof.table import tabulate
from mrdsl.gof import dispersion
from mrdsl.inference.simulation.design import Plan
from mrdsl.inference.simulation.simulate import Simulator

COUNTS = {"1111": 31, "1110": 30, "1101": 11, "1100": 38, "1011": 6, "1010": 9, "1000": 75}
COUNTS |= {"0111": 20, "0110": 14, "0101": 5, "0100": 22, "0011": 25, "0010": 17, "0001": 30}


def frame(counts):
    return pd.DataFrame({"ch": list(counts), "freq": list(counts.values())})


def cjs_chance(history, phi, p):
    alive, dead = 1.0, 0.0
    for code in history[history.index("1") + 1 :]:
        alive, dead = alive * phi, dead + alive * (1 - phi)
        alive, dead = {"1": (alive * p, 0), "0": (alive * (1 - p), dead), ".": (alive, dead)}[code]
    return alive + dead


def rates(fit):
    return fit.estimates.loc[["phi", "p"], "estimate"].tolist()


def every(codes, occasions):
    return ["".join(history) for history in itertools.product(codes, repeat=occasions)][1:]


def assert_matches(found, observed, expected, spent):
    observed, expected = np.array(observed, dtype=float), np.array(expected)
    some = observed > 0
    pearson = ((observed - expected) ** 2 / expected).sum()
    assert found["deviance"] == pytest.approx(2 * observed[some] @ np.log(observed[some] / expected[some]), abs=1e-6)
    assert (found["df"], found["pearson_df"]) == (some.sum() - spent, len(observed) - spent)
    assert found["deviance_chat"] == pytest.approx(found["deviance"] / found["df"])
    assert found["pearson_chat"] == pytest.approx(pearson / (len(observed) - spent))
    assert found["fletcher_chat"] == pytest.approx(found["pearson_chat"] / (observed / expected).mean())


def test_dipper_deviance_is_marks(shared_data):
    fit = mrdsl.load("cjs").fit(mrdsl.read(shared_data / "field/dipper.inp", groups={"sex": ["M", "F"]}))
    assert dispersion(fit)["deviance"] == pytest.approx(84.360551, abs=1e-5)
    pooled = mrdsl.load("cjs").fit(shared_data / "field/dipper.csv")
    assert dispersion(pooled, by="sex") == pytest.approx(dispersion(fit))
    assert dispersion(fit, by=()) == pytest.approx(dispersion(pooled))
    assert dispersion(pooled)["deviance"] < 60
    with pytest.raises(mrdsl.DataError, match="Did you mean 'sex'"):
        dispersion(pooled, by="sexe")


def test_cjs_against_the_full_table():
    fit = mrdsl.load("cjs").fit(frame(COUNTS))
    released = Counter()
    for history, count in COUNTS.items():
        released[history.index("1")] += count
    cells = every("01", 4)[1:]
    expected = [released[h.index("1")] * cjs_chance(h, *rates(fit)) for h in cells]
    assert_matches(dispersion(fit), [COUNTS.get(h, 0) for h in cells], expected, 3 + 2)


def test_losses_and_dots_are_censoring():
    """The saturated model has a chance of being seen after each history so far, among the animals looked for."""
    counts = [*COUNTS.items(), ("1100", -9), ("1010", -4), ("0100", -3), ("1.10", 5), ("1.00", 7), ("11.1", 3)]
    fit = mrdsl.load("cjs").fit(pd.DataFrame(counts, columns=["ch", "freq"]))
    branches = Counter()
    for history, count in counts:
        for time in range(history.index("1") + 1, 4 if count > 0 else history.rindex("1") + 1):
            if history[time] != ".":
                branches[history[:time], history[time]] += abs(count)
    saturated = sum(n * math.log(n / (branches[b, "0"] + branches[b, "1"])) for (b, _), n in branches.items())
    found, nodes = dispersion(fit), {before for before, _ in branches}
    assert found["deviance"] == pytest.approx(fit.statistics["neg2lnl"] + 2 * saturated, abs=1e-6)
    assert found["df"] == len(branches) - len(nodes) - 2
    assert found["pearson_df"] == len(nodes) - 2


def test_histories_that_cannot_arise_are_not_counted():
    model = mrdsl.parse("""model recovered
        states { alive, newly_dead, dead }
        parameters { phi, p, r : probability }
        entry first_capture { 1 -> alive : 1 }
        transitions { alive -> newly_dead : 1 - phi ; newly_dead -> dead : 1 }
        observations { alive -> 1 : p ; newly_dead -> 2 : r }""")
    true = {"phi": 0.7, "p": 0.5, "r": 0.4}
    fit = model.fit(model.simulate(true, occasions=4, releases=[150, 0, 0], first={"1": 1}, seed=1).data)
    observed = Counter(fit.problem.data.history_text(row) for row in range(150))
    cells = [h for h in every("012", 4) if h[0] == "1" and not h.partition("2")[2].strip("0")]
    chances = model.probability(cells, {name: fit.estimates.loc[name, "estimate"] for name in true})
    assert len(cells) == 15
    assert_matches(dispersion(fit), [observed[h] for h in cells], 150 * chances, 1 + 3)


def test_entry_models_are_conditional_on_being_seen():
    cells, total = every("01", 4), sum(COUNTS.values())
    full, pool = (mrdsl.load(name).fit(frame(COUNTS)) for name in ("popan", "js_superpopulation"))
    for fit in (full, pool):
        (phi, p), entering = rates(fit), fit.estimates.query("name == 'b'")["estimate"].tolist()

        def chance(history, phi=phi, p=p, entering=entering):
            first = history.index("1")
            unseen = sum(b * (phi * (1 - p)) ** (first - time) for time, b in enumerate(entering[: first + 1]))
            return unseen * p * cjs_chance(history, phi, p)

        chances = np.array([chance(h) for h in cells])
        assert_matches(dispersion(fit), [COUNTS.get(h, 0) for h in cells], total * chances / chances.sum(), 1 + 5)


@pytest.mark.parametrize(
    "name", ["known_fate", "live_dead", "multistate_2", "pair_bond", "jstl", "msjs_age5", "closed_mh", "js_recoveries"]
)
def test_a_large_study_fills_the_table(name):
    """Every history that was counted as possible turns up, and between them they hold all the probability."""
    model, rng = mrdsl.load(name), np.random.default_rng(1)
    study = Simulator(model.binder, model.derive, (), Plan(3, animals=20_000), rng, fill=True)
    table = tabulate(model.binder.unchecked(study.draw(rng).data, any_release=True), study._truth.theta, ())
    assert np.bincount(table.cohort).tolist() == table.possible.tolist()
    assert np.bincount(table.cohort, np.exp(table.log_expected)) == pytest.approx(table.sizes)


def test_a_numeric_covariate_leaves_only_the_bootstrap():
    model = mrdsl.load("cjs").set("phi ~ weight")
    true = {"phi": 0.7, "phi.weight": 0.8, "p": 0.6}
    data = model.simulate(true, occasions=4, releases=[60, 0, 0], covariates={"weight": "Normal(0, 1)"}, seed=2).data
    fit = model.fit(data)
    found = fit.gof(replicates=20, workers=1)
    assert all(math.isnan(value) for value in found.dispersion.values())
    assert any("not defined: the model reads weight" in warning for warning in found.warnings)
    weights, rows = data.columns["weight"].numbers, fit.estimates["estimate"]
    phis = 1 / (1 + (1 / rows["phi"] - 1) * np.exp(-rows["phi.weight"] * (weights - weights.mean())))
    observed = Counter(data.history_text(row) for row in range(60))
    terms = [n * math.log(n / sum(cjs_chance(h, phi, rows["p"]) for phi in phis)) for h, n in observed.items()]
    assert found.bootstrap["deviance"] == pytest.approx(2 * sum(terms), abs=1e-6)


def test_the_bootstrap_sees_doubled_data_and_repeats():
    model = mrdsl.load("cjs")
    rows = model.simulate({"phi": 0.7, "p": 0.6}, occasions=4, animals=900, seed=5).data.to_frame()
    plain, fivefold = (model.fit(rows.assign(freq=rows["freq"] * k)).gof(replicates=50, workers=1) for k in (1, 5))
    # With every cell well filled the deviance is chi-square on 9 degrees of freedom.
    assert plain.bootstrap["mean_deviance"] == pytest.approx(9, abs=3 * math.sqrt(18 / 50))
    assert fivefold.dispersion["deviance"] == pytest.approx(5 * plain.dispersion["deviance"])
    assert plain.bootstrap["p_value"] > 0.05 > fivefold.bootstrap["p_value"]
    assert model.fit(rows).gof(replicates=50, workers=1).bootstrap == plain.bootstrap
