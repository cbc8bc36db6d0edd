"""The commands of docs/murrelets.md, and what that page concludes from them."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

PAGE = Path(__file__).resolve().parents[2] / "docs" / "murrelets.md"


@pytest.mark.slow
def test_the_comparison_finds_the_model_that_made_the_data(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    commands = re.findall(r"^```console\n(.*?)\n```$", PAGE.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    runs = (subprocess.run(["bash", "-c", f"{own} --json"], cwd=tmp_path, capture_output=True) for own in commands)
    _, compared, switched, unpooled = (json.loads(run.stdout) for run in runs)
    models = compared["models"]
    assert models[0]["model"] == min(models, key=lambda own: own["dic"])["model"] == "murrelet_6_cc"
    assert sum("The pool decides" in warning for warning in compared["warnings"]) == 8
    assert all(row["estimate"] < 0.001 for row in switched["estimates"] if row["name"] in ("I_phi", "I_p"))
    (chicks,) = (row for row in unpooled["estimates"] if row["name"] == "Nsuper_chick")
    assert chicks["lower"] < 0.78 * 12000 < chicks["upper"] < 19000
