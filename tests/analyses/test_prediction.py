"""Predictions, and a fit as the true values."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import mrdsl

MODEL = mrdsl.parse("model m extends cjs; derived { life = -1 / log(phi) }")
RAIN = [3.0, 1, 7, 5, 2]
NUMBERS = ["estimate", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def data():
    true = {"phi.baseline": 0.2, "phi.w": 0.15, "phi.rain": -0.2, "phi.sex": 0.4, "p": 0.6}
    plan = {"groups": {"sex": ["F", "M"]}, "covariates": {"w": "Normal(20, 3)"}, "occasion": {"rain": RAIN}}
    return MODEL.set("phi ~ sex + w + rain").simulate(true, occasions=6, animals=250, seed=1, **plan).data


@pytest.fixture(scope="module")
def fit(data):
    return MODEL.set("phi ~ sex + poly(w, 2) + scale(rain)").fit(data)


def test_a_prediction_is_the_baseline_of_a_fit_whose_covariates_are_shifted_there(fit, data):
    shifted = MODEL.set("phi ~ sex + I(w - 15.5) + I((w - 15.5) ^ 2) + I(rain - 9)").fit(data).estimates
    found = fit.predict({"w": [15.5, 22], "rain": 9, "sex": "F"})
    own, life = (found.estimates.loc[f"{name}[w=15.5, rain=9, sex=F]"] for name in ("phi", "life"))
    assert list(own[NUMBERS]) == pytest.approx(list(shifted.loc["phi.baseline", NUMBERS]), rel=1e-5)
    assert life.estimate == pytest.approx(-1 / np.log(own.estimate))
    assert life.se == pytest.approx(own.se * life.estimate**2 / own.estimate, rel=1e-5)
    assert len(found.estimates) == 4 and found.warnings == ["rain = 9 is outside the data, which run from 1 to 7."]


def test_a_saved_fit_predicts_with_its_own_knots(fit, cli, tmp_path):
    fit.save(tmp_path / "fit")
    status, printed, _ = cli("predict", tmp_path / "fit", "phi", "--at", "W=10..30:10", "--at", "time=3", "--json")
    rows = json.loads(printed)["estimates"]
    assert status == 0 and [row["index"] for row in rows[:2]] == [{"sex": own, "w": 10, "time": 3} for own in "FM"]
    wanted = fit.predict({"w": [10, 20, 30], "rain": RAIN[2]}, "phi").estimates.estimate
    assert [row["estimate"] for row in rows] == pytest.approx(list(wanted))
    assert fit.to_dict()["bases"]["phi.scale(rain)"]["centres"] == [np.mean(RAIN)]


def test_levels_alone_give_the_fits_own_rows(fit):
    found = fit.predict({"time": "2..3"}, "phi").estimates
    assert found[NUMBERS].sort_index().equals(fit.estimates.loc[found.index, NUMBERS].sort_index())


def test_a_posterior_is_predicted_draw_by_draw(data):
    posterior = MODEL.set("phi ~ w").fit(data, "pymc", chains=2, tune=200, draws=300, seed=1)
    draws = posterior.idata.posterior
    phi = expit(logit(draws["phi.baseline"]) + 25 * draws["phi.w"]).to_numpy().ravel()
    found = posterior.predict({"w": 25}).estimates.loc["phi[w=25]"]
    assert list(found[NUMBERS]) == pytest.approx([phi.mean(), phi.std(ddof=1), *np.quantile(phi, [0.025, 0.975])])
    one = pd.DataFrame({"ch": ["000011"], "w": [25]})
    assert MODEL.probability(one, posterior)[0] == pytest.approx((phi * draws["p"].to_numpy().ravel()).mean(), rel=0.01)


def test_what_the_data_cannot_say_is_not_predicted(data):
    fit = MODEL.set("phi ~ time + rain", "p ~ time + w").fit(data, ci="wald")
    found = fit.predict({"rain": 7}, "phi").estimates
    assert found.status.tolist() == ["confounded"] * 2 + ["ok"] + ["confounded"] * 2  # only year 3 had that rain


def test_models_are_averaged_at_the_chosen_values(data, cli, tmp_path):
    data.to_frame().to_csv(tmp_path / "d.csv", index=False)
    vary = ["--vary", "phi ~ w ; cut(w, 18, 22) ; 1"]
    assert cli("compare", tmp_path / "d.csv", "cjs", *vary, "--out", tmp_path / "all")[0] == 0
    (row,) = json.loads(cli("predict", tmp_path / "all", "--at", "w=18", "--json")[1])["estimates"]
    models, each = json.loads((tmp_path / "all" / "compare.json").read_text())["models"], []
    for rank, own in enumerate(models, 1):
        fit = mrdsl.load_fit(tmp_path / "all" / f"model-{rank}")
        rows = fit.predict({"w": 18}).estimates if own["model"] == "phi ~ w" else fit.estimates
        each.append((own["weight"], *rows.iloc[0][["estimate", "se"]]))
    weight, value, error = np.array(each).T
    assert row["estimate"] == pytest.approx(weight @ value)
    assert row["se"] == pytest.approx(np.sqrt(weight @ (error**2 + (value - weight @ value) ** 2)))
    for kind in ("html", "csv", "tex"):
        assert cli("report", tmp_path / "all", "-o", tmp_path / f"all.{kind}")[0] == 0
    assert pd.read_csv(tmp_path / "all.csv").weight.tolist() == pytest.approx(weight)
    assert "Averaged estimates" in (tmp_path / "all.html").read_text(encoding="utf-8")
    fit.save(tmp_path / "all" / "model-1")
    assert "not the fit that" in cli("predict", tmp_path / "all", "--at", "w=18")[2]


@pytest.mark.parametrize(
    ("at", "names", "words"),
    [
        ({"wieght": 3}, [], "does not depend on 'wieght'"),
        ({"w": "heavy"}, [], "not a value of w"),
        ({"w": "30..10"}, [], "must rise"),
        ({"w": float("nan")}, [], "not a value of w"),
        ({"sex": "X"}, [], "no sex = X"),
        ({"time": 9}, [], "no time = 9"),
        ({"time": 6}, ["phi"], "no cell"),
        ({"w": 3}, ["phy"], "Did you mean 'phi'"),
        ({}, [], "no values"),
    ],
)
def test_a_choice_that_means_nothing_is_refused(fit, at, names, words):
    with pytest.raises(mrdsl.MrdslError, match=words):
        fit.predict(at, *names)


def test_a_fit_gives_the_chance_of_a_new_animals_history(fit):
    phi = fit.predict({"w": 26, "sex": "M"}, "phi").estimates.estimate.tolist()
    p, animal = fit.estimates.estimate["p"], pd.DataFrame({"ch": ["000101"], "sex": ["M"], "w": [26]})
    assert MODEL.probability(animal, fit) == pytest.approx([phi[3] * (1 - p) * phi[4] * p])
    assert MODEL.states(animal.assign(ch="000010"), fit).alive.iloc[-1] == pytest.approx(
        phi[4] * (1 - p) / (1 - phi[4] * p)
    )
    with pytest.raises(mrdsl.MrdslError, match=r"phi\[sex=X, time=4\], which the fit does not have"):
        MODEL.probability(animal.assign(sex="X"), fit)
    with pytest.raises(mrdsl.MrdslError, match="another model"):
        mrdsl.load("cjs_sex").probability(animal, fit)
    with pytest.raises(mrdsl.MrdslError, match="its own occasions"):
        MODEL.probability(mrdsl.read(animal, occasion={"rain": [1, 2, 3, 4, 5]}), fit)


def test_a_fit_gives_its_own_rows_and_a_longer_study(fit, data):
    assert MODEL.expected(data, fit).value.tolist() == pytest.approx(fit.estimates.estimate.tolist())
    constant = MODEL.fit(data)
    study = MODEL.simulate(constant, occasions=12, animals=50, seed=1)
    assert study.truth.value.tolist() == pytest.approx(constant.estimates.estimate.tolist())


def by_year(data, first):
    return pd.DataFrame(data.histories, columns=[str(first + i) for i in range(data.occasions)])


def test_a_simulation_from_a_fit_has_its_intervals(data):
    spaced = MODEL.fit(mrdsl.read(data.histories, intervals=[3] * 5), ci="wald")
    phi, p = spaced.estimates.estimate[["phi", "p"]]
    for length in ({}, {"occasions": 6}):
        seen = MODEL.simulate(spaced, releases=[20_000], seed=1, **length).data.histories[:, 1].mean()
        assert seen == pytest.approx(phi**3 * p, abs=0.012)
    with pytest.raises(mrdsl.MrdslError, match="no intervals of their own"):
        MODEL.simulate(spaced, occasions=3, releases=[10])
    with pytest.raises(mrdsl.MrdslError, match="no intervals of their own"):
        MODEL.probability("11", spaced)


def test_a_simulation_from_a_fit_has_its_covariates_of_the_occasions(data):
    model = MODEL.set("phi ~ rain")
    rainy = model.fit(data, ci="wald")
    chance = rainy.estimates.estimate["phi[time=3]"] * rainy.estimates.estimate["p"]
    seen = model.simulate(rainy, releases=[0, 0, 20_000], seed=1).data.histories[:, 3].mean()
    assert seen == pytest.approx(chance, abs=0.012)


def test_other_years_do_not_get_the_fits_rates(data):
    model = MODEL.set("phi ~ time")
    yearly = model.fit(by_year(data, 2015), ci="wald")
    assert model.probability(by_year(data, 2015), yearly) == pytest.approx(model.probability(data, yearly))
    with pytest.raises(mrdsl.MrdslError, match="its own occasions"):
        model.probability(by_year(data, 2017), yearly)


def test_a_level_that_a_constraint_names_is_asked_for(data):
    model = MODEL.set("p[sex = M] = 0.6")
    with pytest.raises(mrdsl.MrdslError, match="add an animal or a group with sex = M"):
        model.simulate(model.fit(data, ci="wald"), animals=10, groups={"sex": ["F"]})


def test_an_interval_keeps_inside_bounds_that_move(data):
    bounded = MODEL.set("phi : between(0.2, p + (1 - p) * 0.5) ~ w").fit(data, ci="wald")
    high = 0.5 + bounded.estimates.estimate["p"] / 2
    found = bounded.predict({"w": [20, 32]}, "phi").estimates
    width = high - 0.2
    spread = 1.959964 * found.se * width / (found.estimate - 0.2) / (high - found.estimate)
    assert found.upper.to_numpy() == pytest.approx(0.2 + width * expit(logit((found.estimate - 0.2) / width) + spread))


def test_a_shared_effect_cannot_be_given_two_sizes():
    model = MODEL.set("phi ~ shared(1 | time)", "p ~ shared(1 | time)")
    with pytest.raises(mrdsl.MrdslError, match=r"p\.sd_time is the same thing as phi\.sd_time"):
        model.simulate({"phi": 0.5, "p": 0.5, "phi.sd_time": 1, "p.sd_time": 2}, occasions=4, animals=10)
