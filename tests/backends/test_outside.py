"""A third backend, in a distribution of its own, needs no change to mrdsl."""

import shutil
from pathlib import Path

import pytest
from building import data_of

import mrdsl

MODEL = mrdsl.load("cjs").set("p = 1")
DATA = data_of(MODEL, {"11": 7, "10": 3})


@pytest.fixture
def installed(tmp_path, monkeypatch):
    site = shutil.copytree(Path(__file__).parent / "outside", tmp_path / "site")
    (about := site / "grid_backend-1.dist-info").mkdir()
    (about / "METADATA").write_text("Name: grid-backend\nVersion: 1\n")
    (about / "entry_points.txt").write_text("[mrdsl.backends]\ngrid = grid_backend\n")
    monkeypatch.syspath_prepend(site)
    return about


def test_it_fits_saves_and_reports(installed, tmp_path):
    fit = MODEL.fit(DATA, "grid", seed=1)
    assert fit.estimates.estimate["phi"] == pytest.approx(8 / 12, abs=0.005)  # Beta(8, 4)
    assert "posterior (Grid)" in repr(fit) and "phi" in fit.idata.posterior
    fit.save(tmp_path / "fit")
    mrdsl.load_fit(tmp_path / "fit").report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "by draws from a grid (Grid)" in page and "PyMC" not in page

    shutil.rmtree(installed)
    assert mrdsl.load_fit(tmp_path / "fit").to_dict() == fit.to_dict()


def test_it_ranks_models(installed):
    worse = mrdsl.parse("model worse extends cjs; transitions { alive -> alive : phi / 4 }; constraints { p = 1 }")
    assert list(mrdsl.compare(DATA, [worse, MODEL], backend="grid").table.index) == ["cjs: p = 1", "worse"]
