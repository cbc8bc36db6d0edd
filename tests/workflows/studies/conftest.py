import json

import pytest

SMALL = """
seed = 7
replicates = 6

[generate]
spec = "cjs"

[true]
phi = 0.7
p = 0.6

[design]
occasions = 4
animals = 150

[grid]
true.phi = [0.6, 0.8]

[fit.same]
"""


@pytest.fixture
def small():
    return SMALL


@pytest.fixture
def study(cli, tmp_path):
    """Run this text as a study into tmp_path / out: gives (exit status, the JSON or None, standard error)."""

    def run(text, *options, out="out", workers=1):
        (tmp_path / "study.toml").write_text(text, encoding="utf-8")
        words = ["--out", tmp_path / out, "--json", "--workers", workers, *options]
        status, printed, errors = cli("study", tmp_path / "study.toml", *words)
        return status, json.loads(printed) if printed else None, errors

    return run


@pytest.fixture(autouse=True)
def plots_only_where_asked(request, monkeypatch):
    if "plots" not in request.node.name:
        monkeypatch.setattr("mrdsl.workflows.studies.plots.plot_files", lambda *_: {})
