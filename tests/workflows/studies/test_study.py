import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mrdsl
from mrdsl.bind.derive.listing import list_rows
from mrdsl.workflows.studies.recode import recode
from mrdsl.workflows.studies.rehearse import rehearse
from mrdsl.workflows.studies.replicate import Task, draw, model_of
from mrdsl.workflows.studies.settings import Recode
from mrdsl.workflows.studies.study import load_study

EXAMPLES = Path(__file__).parents[3] / "examples" / "studies"

# With two occasions and p = 1, the estimate of phi is a binomial share.
BINOMIAL = """
seed = 1
replicates = 200
generate = { spec = "cjs", set = "p = 1" }
true.phi = 0.6
design = { occasions = 2, animals = 50 }
fit.share = {}
test.half = { fit = "share", estimate = "phi", excludes = 0.5 }
"""

SEXES = """
seed = 2
replicates = 5
generate = { spec = "popan", set = "phi ~ sex" }
true = { phi = [0.8, 0.5], p = 0.6, b = [0.4, 0.3, 0.3] }
design = { occasions = 3, animals = [300, 200], groups.sex = ["F", "M"] }
fit.apart = {}
[fit.pooled]
spec = "popan"
keep = ["phi", "p", "Nsuper"]
"""


def rows(result, part="estimates", key="quantity", **where):
    return {row[key]: row for row in result[part] if where.items() <= row.items()}


def test_measures_are_those_of_the_binomial(study):
    status, result, _ = study(BINOMIAL)
    phi, (test,) = rows(result)["phi"], result["tests"]
    alive = np.arange(1, 50)
    chance, share = stats.binom.pmf(alive, 50, 0.6), alive / 50
    half_width = 1.959964 / np.sqrt(50 * share * (1 - share))
    away = np.log(share / (1 - share))
    assert status == 0 and phi["used"] == 200
    assert abs(phi["bias"]) < 3 * phi["bias_mce"]
    assert abs(phi["mse"] - 0.6 * 0.4 / 50) < 3 * phi["mse_mce"]
    assert abs(phi["coverage"] - chance @ (abs(away - math.log(1.5)) < half_width)) < 3 * phi["coverage_mce"]
    assert abs(test["power"] - chance @ (abs(away) > half_width)) < 3 * test["power_mce"]


def test_ratio_test_is_chi_square_on_the_fits(study, small, tmp_path):
    study(small + '[fit.time]\nset = "phi ~ time"\n[test.t]\nnull = "same"\nalternative = "time"\nalpha = 0.5')
    fits, tests = (pd.read_csv(tmp_path / "out" / f"{name}.csv") for name in ("fits", "tests"))
    gain = fits.neg2lnl[fits.fit == "same"].to_numpy() - fits.neg2lnl[fits.fit == "time"].to_numpy()
    assert tests.p.to_numpy() == pytest.approx(np.exp(-gain / 2), abs=1e-6)  # two degrees of freedom
    assert list(tests.rejected == 1) == list(gain > 2 * math.log(2))


def test_a_ratio_test_the_wrong_way_round_has_no_power(study, small):
    _, result, errors = study(small + '[fit.time]\nset = "phi ~ time"\n[test.t]\nnull = "time"\nalternative = "same"')
    assert [(test["undecided"], test["power"]) for test in result["tests"]] == [(6, None)] * 2
    assert "could not be made in 12 of 12" in errors


def truths(tmp_path, text, name):
    (tmp_path / "study.toml").write_text(text)
    found = load_study(tmp_path / "study.toml")
    simulation, known = draw(Task(found.recipe, found.points[0], 1))
    model, against = model_of(found.recipe.sources[name]), found.recipe.fits[name].against
    values = {row.label: known.find(row, against) for row in list_rows(model.bind(simulation.data), model.derive)}
    return values, " ".join(rehearse(found, found.points))


def test_a_pooled_estimate_has_a_truth_only_where_there_is_one(tmp_path):
    (pooled, warnings), (apart, _) = truths(tmp_path, SEXES, "pooled"), truths(tmp_path, SEXES, "apart")
    assert (pooled["phi"], pooled["Nsuper"], pooled["p"]) == (None, None, pytest.approx(0.6))
    assert (apart["phi[sex=M]"], apart["Nsuper[sex=M]"]) == pytest.approx((0.5, 200))
    assert "Nsuper has no one true value" in warnings


def test_against_gives_a_truth(tmp_path):
    against = 'against = { Nsuper = "sum(Nsuper, over = sex)", phi = "phi[sex = F]", p = "" }'
    found, warnings = truths(tmp_path, SEXES + against, "pooled")
    assert (found["phi"], found["p"], found["Nsuper"], warnings) == (pytest.approx(0.8), None, 500, "")


def test_against_must_give_one_value(study):
    status, _, errors = study(SEXES + 'against.Nsuper = "Nsuper"')
    assert status == 2 and "does not give one value" in errors


def test_scenarios_are_crossed_with_the_grid(study, small):
    scenarios = "[scenario.few]\ndesign.animals = 90\n[scenario.keen]\ntrue.p = 0.9\n"
    _, result, _ = study(small + scenarios, "--replicates", 1)
    found = [(row["scenario"], row["true.phi"], round(row["true"], 9)) for row in result["estimates"]]
    assert found[::2] == [(name, phi, phi) for name in ("few", "keen") for phi in (0.6, 0.8)]
    assert [true for _, _, true in found[1::2]] == [0.6, 0.6, 0.9, 0.9]


def test_recode_splits_pairs_and_drops_the_unseen():
    data = mrdsl.read(pd.DataFrame({"ch": ["BFM0", "0MM.", "F00F"], "site": ["a", "b", "c"]}))
    sexes = [Recode(codes={"B": "1", sex: "1"}, columns={"sex": sex}) for sex in "FM"]
    found = recode(data, sexes, "0")
    assert [found.history_text(i) for i in range(4)] == ["1100", "1001", "1010", "011."] and found.animals == 4
    assert ("".join(found.columns["sex"].text), "".join(found.columns["site"].text)) == ("FFMM", "acab")


def test_failures_are_counted_and_shown(study, tmp_path):
    text = BINOMIAL.replace('"p = 1" }', '"p = 0.9" }').replace(
        "occasions = 2, animals = 50", "occasions = 3, animals = 40"
    )
    status, result, errors = study(
        text.replace("share = {}", 'share = { spec = "cjs", set = "p = 1" }'), "--replicates", 30
    )
    (fit,), table = result["fits"], pd.read_csv(tmp_path / "out" / "fits.csv")
    assert status == 1 and 0 < fit["failed"] < 30 and fit["failed"] + fit["ok"] == 30 == len(table)
    assert rows(result)["phi"]["used"] == fit["ok"] and result["tests"][0]["undecided"] == fit["failed"]
    assert f"failed in {fit['failed']} of 30" in errors
    assert table.message[table.outcome == "failed"].str.contains("101").all()


def test_confounded_and_boundary_estimates_are_told(study, small):
    _, result, errors = study(small + 'set = ["phi ~ time", "p ~ time"]')
    last = rows(result, point=1)["phi[time=3]"]
    assert (last["confounded"], last["used"], last["bias"]) == (6, 0, None) and "phi[time=3] (12 of 12)" in errors
    _, result, errors = study(BINOMIAL.replace("0.6", "0.99"), "--replicates", 10, out="edge")
    phi = rows(result)["phi"]
    assert phi["boundary"] > 0 and phi["boundary"] + phi["intervals"] == phi["used"] == 10
    assert "had no interval" in errors


def test_a_model_is_compiled_once(study, small, monkeypatch):
    from mrdsl.backends.jax import compiling

    study(small, "--replicates", 3)
    for name in ("_compile", "_load"):
        monkeypatch.setattr(compiling, name, lambda *_: pytest.fail("compiled again"))
    assert study(small, "--replicates", 20)[0] == 0


def test_text_files_and_plots(cli, small, tmp_path):
    more = 'dispersion = true\n[test."=$x^$"]\nfit = "same"\nestimate = "phi"\nexcludes = 0.5'
    (tmp_path / "s.toml").write_text(small + more)
    status, printed, _ = cli("study", tmp_path / "s.toml", "--out", tmp_path / "out", "--workers", 1)
    assert status == 0 and all(word in printed for word in ("coverage %", "rejected %", "deviance c-hat"))
    plots = {path.stem for path in (tmp_path / "out").glob("*.png")}
    assert plots == {"bias", "relative_bias", "mse", "width", "coverage", "power", "chat"}
    assert set(pd.read_csv(tmp_path / "out" / "tests.csv").test) == {"'=$x^$"}


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("replicates = 6", "replicats = 6", ["study.toml:3", "Did you mean 'replicates'"]),
        ("replicates = 6", "replicates = 0", ["replicates: it cannot be 0"]),
        ("p = 0.6", "p[time=2] = 0.6", ["study.toml:10", "not TOML"]),
        ("p = 0.6", "", ["no true value for p"]),
        ("animals", "animal", ["design.animal", "Did you mean 'animals'"]),
        ("occasions = 4", "", ["design.occasions: this is missing"]),
        ('"cjs"', '"cjz"', ["generate", "Did you mean 'cjs'"]),
        ("0.6, 0.8", "0.6, 1.8", ["at true.phi=1.8", "from 0 to 1"]),
        ("0.6, 0.8", '0.6, "a"', ["grid.true.phi"]),
        ("0.6, 0.8", "0.6, 0.6", ["comes twice"]),
        ("true.phi", "phi", ["grid.phi", "true, design"]),
        ("[fit.same]", "", ["fit: this is missing"]),
        ("[fit.same]", '[fit.same]\nkeep = "ph"', ["fit.same.keep", "Did you mean 'phi'"]),
        ("[fit.same]", '[fit.same]\nset = "phi ~ sex"', ["fit.same", "sex"]),
        ("[fit.same]", '[fit.same]\nbackend = "jags"', ["no backend 'jags'"]),
        ("[fit.same]", "[fit.same]\ndraws = 100", ["no meaning under jax"]),
        ("[fit.same]", '[fit.same]\nagainst.phi = "phi +"', ["fit.same.against.phi"]),
        ("[fit.same]", "[fit.same]\nrecode.codes.A = 1", ["no sighting with code 'A'"]),
        ("[fit.same]", '[fit.same]\n[test.t]\nnull = "same"\nalternative = "sane"', ["Did you mean 'same'"]),
        ("[fit.same]", '[fit.same]\n[test.t]\nfit = "same"\nestimate = "N"\nexcludes = 1', ["no estimate called 'N'"]),
    ],
)
def test_a_mistake_is_named_before_any_work(study, small, tmp_path, old, new, said):
    status, _, errors = study(small.replace(old, new))
    assert status == 2 and all(words in errors for words in said), errors
    assert not (tmp_path / "out").exists()


def test_only_names_a_value_of_the_grid(study, small):
    assert "It is one of 0.6, 0.8" in study(small, "--only", "true.phi=0.7")[2]


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_every_estimate_of_an_example_has_a_truth(path):
    found = load_study(path)
    assert rehearse(found, found.points[:1]) == []


@pytest.mark.slow
def test_correlated_survival_lowers_coverage_as_published(study):
    _, result, _ = study((EXAMPLES / "pair_bonds.toml").read_text(), "--only", "true.gamma=1", "--only", "true.rho=0")
    pooled, by_sex = rows(result, fit="cjs")["phi"], rows(result, fit="cjs_sex")["phi[sex=F]"]
    assert abs(pooled["coverage"] - 0.87) < 3 * math.sqrt(2) * pooled["coverage_mce"]  # Draghici (2023), section 2.3.1
    assert abs(by_sex["coverage"] - 0.95) < 3 * by_sex["coverage_mce"]


@pytest.mark.slow
def test_a_posterior_is_the_beta_of_theory(study, tmp_path):
    bayesian = 'share = { backend = "pymc", chains = 2, prior = "phi ~ Beta(30, 10)", point = "median" }'
    study(BINOMIAL, "--replicates", 3, out="shares")
    assert study(BINOMIAL.replace("share = {}", bayesian), "--replicates", 3, workers=2)[0] == 0
    shares, medians = (
        pd.read_csv(tmp_path / f / "estimates.csv").query("quantity == 'phi'") for f in ("shares", "out")
    )
    alive = 50 * shares.estimate.to_numpy()
    assert medians.estimate.to_numpy() == pytest.approx(stats.beta.median(30 + alive, 60 - alive), abs=0.006)
