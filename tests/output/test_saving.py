import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mrdsl
from mrdsl.output.saving.folder import MANIFEST, replace_fit

STORED = Path(__file__).parent / "format_1"


def with_record(source, folder, change):
    """A saved fit as another release might have written it."""
    files = {path.name: path.read_bytes() for path in source.iterdir() if path.name != MANIFEST}
    record = json.loads(files["fit.json"])
    change(record)
    replace_fit(folder, files | {"fit.json": json.dumps(record).encode()})
    return folder


@pytest.mark.parametrize("which", ["optimum", "posterior"])
def test_a_fit_comes_back_exactly_and_runs_again_to_the_same_numbers(request, tmp_path, which):
    fit = request.getfixturevalue(which)
    fit.save(tmp_path)
    loaded = mrdsl.load_fit(tmp_path)
    assert loaded.to_dict() == fit.to_dict() == json.loads((tmp_path / "estimates.json").read_text())
    assert repr(loaded) == repr(fit)
    pd.testing.assert_frame_equal(loaded.estimates, fit.estimates, check_exact=True)
    pd.testing.assert_frame_equal(loaded.states(), fit.states())
    np.testing.assert_array_equal(loaded.outcome.covariance, fit.outcome.covariance)
    pd.testing.assert_frame_equal(loaded.refit().estimates, fit.estimates, rtol=1e-9)


def test_arviz_reads_the_draws(posterior, tmp_path):
    import arviz

    posterior.save(tmp_path)
    for draws in (arviz.from_netcdf(tmp_path / "draws.nc"), mrdsl.load_fit(tmp_path).idata):
        assert float(draws.posterior["Nsuper"].mean()) == pytest.approx(posterior.estimates.estimate["Nsuper"])


def test_the_csv_has_exact_numbers_and_no_formula(optimum, tmp_path):
    optimum.save(tmp_path)
    rows = list(csv.DictReader((tmp_path / "estimates.csv").read_text().splitlines()))
    assert [float(row["estimate"]) for row in rows] == optimum.estimates.estimate.tolist()
    assert "'=1+1 $\\nonsense$" in {row["site"] for row in rows}


@pytest.mark.parametrize("name", ["optimum", "posterior"])
def test_a_fit_stored_in_format_1_still_opens(name, tmp_path):
    fit, then = mrdsl.load_fit(STORED / name), json.loads((STORED / name / "estimates.json").read_text())
    assert {key: fit.to_dict()[key] for key in then} == then
    fit.report(tmp_path / "page.html")
    assert f"{fit.estimates.estimate['p']:.4f}" in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", [MANIFEST, "fit.json", "data.json", "spec.mr", "chains.nc"])
@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_bytes(path.read_bytes()[:-9])])
def test_damage_is_named(cli, tmp_path, name, harm):
    harm(shutil.copytree(STORED / "posterior", tmp_path / "fit") / name)
    status, _, error = cli("report", tmp_path / "fit", "-o", tmp_path / "page.html")
    assert status == 2 and name in error


def test_theta_in_another_order_is_matched_by_name(optimum, tmp_path):
    def reverse(record):
        theta = record["theta"]
        theta |= {key: np.flip(theta[key]).tolist() for key in ("names", "optimum", "covariance")}

    optimum.save(tmp_path / "a")
    loaded = mrdsl.load_fit(with_record(tmp_path / "a", tmp_path / "b", reverse))
    np.testing.assert_array_equal(loaded.outcome.theta, optimum.outcome.theta)
    np.testing.assert_array_equal(loaded.outcome.covariance, optimum.outcome.covariance)


@pytest.mark.parametrize("name", ["optimum", "posterior"])
@pytest.mark.parametrize(
    "change",
    [lambda record: record["theta"]["names"].append("more"), lambda record: record["theta"]["gives"].update(p=2)],
)
def test_theta_with_another_meaning_is_not_used(tmp_path, name, change):
    fit = mrdsl.load_fit(with_record(STORED / name, tmp_path / "fit", change))
    assert repr(fit) == repr(mrdsl.load_fit(STORED / name))
    assert name == "optimum" or "p" in fit.idata.posterior
    fit.report(tmp_path / "page.html")
    assert "mrdsl refit" in (tmp_path / "page.html").read_text(encoding="utf-8")
    with pytest.raises(mrdsl.MrdslError, match="refit"):
        fit.states()


def test_the_command_saves_all_that_a_refit_needs(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("base.mr").write_text(mrdsl.load("cjs").source.files[0].text.replace("model cjs", "model base"))
    Path("mine.mr").write_text("model mine extends base\n")
    Path("birds.csv").write_text("ch,freq\n1100,9\n1010,4\n1000,15\n0111,5\n0110,6\n0100,7\n0011,8\n0010,-2\n")
    options = ["--set", "p ~ time", "--intervals", "1,2,1", "--chat", "1.5", "--json"]
    status, first, error = cli("fit", "mine.mr", "birds.csv", *options, "--out", "deep/fit", "--states", "states.csv")
    assert status == 0, error
    assert pd.read_csv("states.csv")[["alive", "dead"]].sum(axis=1).to_numpy() == pytest.approx(1)
    for name in ("base.mr", "mine.mr", "birds.csv"):
        Path(name).unlink()
    status, again, error = cli("refit", "deep/fit", "--json")
    assert (status, again) == (0, first) and "the same" in error

    def alter(record):
        record["rows"][0]["estimate"], record["versions"]["jax"] = 0.125, "0.0.1"

    status, _, error = cli("refit", with_record(Path("deep/fit"), Path("other"), alter))
    assert status == 1 and "phi was 0.125" in error and "jax 0.0.1" in error


def test_a_refit_may_end_elsewhere_on_a_ridge(cli, tmp_path):
    data = mrdsl.load("cjs").simulate({"phi": 0.7, "p": 0.6}, occasions=4, animals=300, seed=1).data
    mrdsl.load("cjs").set("phi ~ time", "p ~ time").fit(data).save(tmp_path / "fit")

    def alter(record):
        next(row for row in record["rows"] if row["status"] == "confounded")["estimate"] = 0.125

    assert cli("refit", with_record(tmp_path / "fit", tmp_path / "other", alter))[0] == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--out", "."], "birds.csv"),
        (["--checks"], "--backend pymc"),
        (["--states", "nowhere/states.csv"], "no folder"),
        (["--states", "birds.csv"], "overwrite"),
        (["--out", "fit", "--states", "fit/states.csv"], "outside"),
    ],
)
def test_what_cannot_be_written_is_refused_before_fitting(cli, tmp_path, monkeypatch, options, words):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(mrdsl.Model, "fit", lambda *_, **__: pytest.fail("it began to fit"))
    Path("birds.csv").write_text("ch\n110\n101\n")
    status, _, error = cli("fit", "cjs", "birds.csv", *options)
    assert status == 2 and words in error
