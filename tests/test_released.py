"""What users made with an earlier release still works. The files under released/ were written by that release."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mrdsl

RELEASED = Path(__file__).parent / "released" / "0.2.0"


def without_new_keys(now, then):
    if isinstance(then, dict):
        return {key: without_new_keys(now[key], then[key]) for key in then}
    return [without_new_keys(*pair) for pair in zip(now, then, strict=True)] if isinstance(then, list) else now


@pytest.mark.parametrize("name", ["last_interval", "entry_by_interval", "named_occasions"])
def test_a_saved_fit_opens_whole(name, tmp_path):
    fit, then = mrdsl.load_fit(RELEASED / name), json.loads((RELEASED / name / "estimates.json").read_text())
    assert without_new_keys(fit.to_dict(), then) == then
    fit.report(tmp_path / "page.html")
    if name == "entry_by_interval":
        # It took dt in entry from the wrong interval, so its coefficients no longer give its estimates.
        with pytest.raises(mrdsl.MrdslError, match="refit"):
            fit.states()
        assert fit.refit().converged
        return
    assert fit.states()["alive"].between(0, 1 + 1e-12).all()
    fit.save(tmp_path / "again")
    assert mrdsl.load_fit(tmp_path / "again").to_dict() == fit.to_dict()


def test_a_study_resumes(cli, tmp_path):
    folder = shutil.copytree(RELEASED / "study", tmp_path / "study")
    before = (folder / "replicates.jsonl").read_text()
    status, _, error = cli("study", RELEASED / "study.toml", "--out", folder, "--replicates", 3, "--workers", 1)
    assert status == 0 and "2 replicates are done, and 1 to do" in error
    assert (folder / "replicates.jsonl").read_text().startswith(before)


@pytest.mark.parametrize("backend", ["jax", "pymc"])
def test_a_compiled_module_runs(cli, tmp_path, backend):
    module, data = shutil.copy(RELEASED / f"cjs_{backend}.py.txt", tmp_path / "model.py"), tmp_path / "birds.inp"
    data.write_text("1111 9; 1011 4; 1100 12; 1000 20; 0111 7; 0101 3; 0100 11; 0011 8; 0010 9;".replace("; ", ";\n"))
    options = ["--json", "--seed", "1"]
    alone = subprocess.run([sys.executable, module, data, *options], capture_output=True, text=True)
    assert json.loads(alone.stdout) == json.loads(cli("fit", "cjs", data, "--backend", backend, *options)[1])


def test_a_study_folder_knows_each_released_text_of_its_spec():
    from mrdsl.language.syntax.library import earlier_texts, library_file

    earlier = Path(__file__).parents[1] / "specs" / "earlier"
    first = earlier_texts()[-1]
    assert first[library_file("closed_m0").text] == (earlier / "closed_m0-0.2.0.mr").read_text(encoding="utf-8")
    assert first[library_file("js_time").text] == (earlier / "js_time-0.3.0.dev1.mr").read_text(encoding="utf-8")
