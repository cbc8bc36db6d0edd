"""Every spec in the library, run with the commands that the gallery shows for it."""

import json
import re
import runpy
from pathlib import Path

import pytest
from scipy.stats import norm

import mrdsl

DOCS = Path(__file__).resolve().parents[2] / "docs"
GALLERY = runpy.run_path(str(DOCS / "gallery" / "build.py"))
LIBRARY = GALLERY["library"]()
# These are shares of the pool, whose size a simulation does not choose.
OF_THE_POOL = {"gamma", "gamma1", "inclusion", "psi", "xi"}
# Compiling both backends takes many seconds a spec, so the others are fitted under the slow marker.
ALWAYS_FITTED = {"live_dead", "msjs_sites_age", "js_multistate"}

every_spec = pytest.mark.parametrize("name", LIBRARY)
# Maximum likelihood estimates expected counts. With one entry rate for all occasions, their errors are far smaller than
# the chance difference between the counts that came about and their expectations.
FEW_PARAMETERS = {"js_constant_entry"}


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def result(*words):
        status, output, errors = cli(*words, "--json")
        assert status == 0, errors or output
        return json.loads(output)

    return result


def in_expectation(name, simulation, file):
    """The truth, with each count replaced by its expectation at the true parameters."""
    model, truth = mrdsl.load(name), simulation["truth"]
    labels = [row["name"] + "".join(f"[{axis}={level}]" for axis, level in row["index"].items()) for row in truth]
    parameters = {parameter.name for parameter in model.graph.parameters}
    true = {label: row["value"] for label, row in zip(labels, truth, strict=True) if row["name"] in parameters}
    expected = model.expected(file, true).value
    return {"truth": [row | {"value": expected[label]} for label, row in zip(labels, truth, strict=True)]}


def misses(name, simulation, fit):
    """The estimates that claim to be sound, and are over four standard errors from the truth."""
    graph = mrdsl.load(name).graph
    truth = {(row["name"], *row["index"].items()): row["value"] for row in simulation["truth"]}
    free = [row for row in fit["estimates"] if row["status"] != "fixed"]
    if graph.entry.pool is not None:
        free = [row for row in free if row["name"].split(".")[0] not in OF_THE_POOL]
    sound = [row for row in free if row["status"] == "ok" and row["se"] is not None]
    assert len(sound) >= len(free) / 2
    pairs = [(row, truth[row["name"], *row["index"].items()]) for row in sound]
    # Where true values are given by cell, their coefficients may have none.
    pairs = [(row, true) for row, true in pairs if true is not None or "." not in row["name"]]
    return [(row, true) for row, true in pairs if abs(row["estimate"] - true) > 4 * row["se"] + 1e-9]


@every_spec
def test_it_starts_with_a_summary_and_names_its_codes_and_source(name):
    lines = LIBRARY[name].splitlines()
    assert lines[0].startswith("# ") and lines[0].endswith(".") and lines[1] == "#"
    assert {"# Codes", "# Source"} <= {line.partition(":")[0] for line in lines}
    assert mrdsl.load(name).name == name


@every_spec
def test_it_simulates_data_that_it_can_explain(name, run):
    study = GALLERY["study"](name)
    simulation, model = run(*study.simulate), mrdsl.load(name)
    # Binding refuses a history that the model cannot produce.
    sessions = study.fit[study.fit.index("--sessions") + 1] if model.graph.needs_sessions else None
    assert model.bind(mrdsl.read(study.fit[2], sessions=sessions)).data.animals == simulation["data"]["animals"]
    known = {row["name"] for row in simulation["truth"] if row["value"] is not None}
    assert known >= {derived.name for derived in model.graph.derived}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in ALWAYS_FITTED else pytest.mark.slow) for name in LIBRARY]
)
def test_the_backends_agree_and_the_truth_is_recovered(name, run):
    study = GALLERY["study"](name)
    simulation = run(*study.simulate)
    fit = run(*study.fit)
    if name in FEW_PARAMETERS:
        simulation = in_expectation(name, simulation, study.fit[2])
    assert not misses(name, simulation, fit)
    if fit["backend"] == "jax":
        assert run("crosscheck", *study.fit[1:], "--quick")["agrees"]
    else:
        # The exact likelihood of such flocks is in reach only with a small pool.
        Path("small.mr").write_text(re.sub(r"pool = \d+", "pool = 4", LIBRARY[name]), encoding="utf-8")
        run("simulate", "small.mr", *study.simulate[2:], "--animals", 3)
        assert run("crosscheck", "small.mr", study.fit[2], "--quick")["agrees"]


@pytest.mark.slow
@every_spec
def test_the_posterior_holds_the_truth(name, run):
    study = GALLERY["study"](name)
    simulation = run(*study.simulate)
    fit = run(*study.fit, "--backend", "pymc", "--seed", 1)
    indicators = {parameter.name for parameter in mrdsl.load(name).graph.parameters if parameter.type == "indicator"}
    for row, true in misses(name, simulation, fit):
        # An indicator is far from normal. Its true value needs as much chance as a normal has beyond four errors.
        assert row["name"] in indicators and 1 - abs(true - row["estimate"]) > 2 * norm.sf(4), (row, true)


def test_the_gallery_is_up_to_date():
    text, pictures = GALLERY["page"]()
    assert (DOCS / "gallery.md").read_text(encoding="utf-8") == text, "run python docs/gallery/build.py"
    assert {file.stem for file in (DOCS / "gallery").glob("*.svg")} == set(pictures)
