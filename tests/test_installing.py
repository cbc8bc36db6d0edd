"""A wheel, and a git URL, each give a whole mrdsl that works away from the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SHIPPED = {"mrdsl": "mrdsl", "backends": "mrdsl/backends", "specs": "mrdsl/specs"}


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_is_whole(route, tmp_path):
    copy, site, pip = tmp_path / "copy", tmp_path / "site", (sys.executable, "-m", "pip")
    for folder in SHIPPED:
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, copy)
    wanted = [Path(to) / f.relative_to(copy / own) for own, to in SHIPPED.items() for f in (copy / own).rglob("*.*")]
    if route == "wheel":
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, copy)
        (source,) = tmp_path.glob("*.whl")
    else:
        for words in ("init", "add .", "-c user.name=test -c user.email=test@example.org commit -m all"):
            run("git", *words.split(), cwd=copy)
        source = f"git+{copy.as_uri()}"
    run(*pip, "install", "--no-deps", "--no-compile", "--target", site, source)
    shutil.rmtree(copy)
    assert [file for file in wanted if not (site / file).is_file()] == []
    script = (
        "import mrdsl, mrdsl.specs as s; print(s.__file__, mrdsl.load('cjs').probability('11', ['phi=.5', 'p=.5']))"
    )
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    place, chance = run(sys.executable, "-c", script, **away).rsplit(maxsplit=1)
    assert Path(place).is_relative_to(site) and float(chance) == 0.25
    assert "popan" in run(sys.executable, site / "bin" / "mrdsl", "specs", **away)
    if route == "wheel":
        (tmp_path / "birds.csv").write_text("ch,freq\n111,9\n101,9\n110,9\n100,9\n")
        run(sys.executable, site / "bin" / "mrdsl", "compile", "cjs", "birds.csv", "--standalone", "-o", "m.py", **away)
        script = (
            "import mrdsl; m = mrdsl.load('cjs'); print(m.compile('pymc', 'birds.csv').observed_RVs)\n"
            "f = m.compile('jax', 'birds.csv'); print(f.parameters(f.start)['phi'])"
        )
        assert run(sys.executable, "-c", script, **away).split() == ["[histories]", "0.5"]
        assert "-2lnL" in run(sys.executable, "m.py", cwd=tmp_path)
