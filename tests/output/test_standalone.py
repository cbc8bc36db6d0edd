"""Standalone files, run where mrdsl cannot be imported."""

import ast
import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from meeting import ENTRIES, Meeting

import mrdsl
from mrdsl.backends.pymc.graphs import Graphs
from mrdsl.bind.centre import central
from mrdsl.output.standalone.write import free_values, standalone

GALLERY = runpy.run_path(str(Path(__file__).resolve().parents[2] / "docs" / "gallery" / "build.py"))
REFUSED = {
    "group_cjs": "flocks",
    "group_js": "flocks",
    "group_known_fate": "flocks",
    "murrelet_indicators": "indicator",
}
ONLY_PYMC = ("js_random_survival", "msjs_shared_year")
QUICK = ("cjs", "popan", "msjs_age5", "jstl", "robust_huggins")
WITHOUT_MRDSL = "import json, runpy, sys\nsys.modules['mrdsl'] = None\n"
EVALUATE = """
import numpy as np
for path, free in json.load(sys.stdin).items():
    file = runpy.run_path(path)
    if "pt" in file:
        free = {name: file["pt"].as_tensor(np.array(value)) for name, value in free.items()}
        print(file["log_likelihood"](free).eval(mode=__import__("pytensor").compile.Mode("py", None)))
    else:
        print(file["jax"].jit(file["log_likelihood"])({name: np.array(value) for name, value in free.items()}))
"""


def python(code, *words, given=None):
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_MRDSL + code, *words], input=given, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def held_to_the_backend(cases, folder):
    """Each case is a model, its problem and a backend. All files run in one process, since imports are slow."""
    asked, wanted = {}, []
    for i, (model, problem, backend) in enumerate(cases):
        written = standalone(model, problem, backend, f"{i}.csv")
        (folder / f"{i}.py").write_text(written.code, encoding="utf-8")
        (folder / f"{i}.csv").write_text(written.data)
        theta = central(problem) + np.random.default_rng(i).uniform(-0.5, 0.5, len(problem.layout.roles))
        asked[str(folder / f"{i}.py")] = {name: x.tolist() for name, x in free_values(written.plan, theta).items()}
        graphs = Graphs(model.module("pymc"), written.plan.problem)
        wanted.append((graphs.published if backend == "jax" else graphs.marginal).evaluate(theta[None])[0][0])
    assert [*map(float, python(EVALUATE, given=json.dumps(asked)).split())] == pytest.approx(
        wanted, rel=1e-12, abs=1e-8
    )


def from_the_gallery(name, cli):
    study = GALLERY["study"](name)
    assert cli(*study.simulate)[0] == 0
    options = list(zip(study.fit, study.fit[1:], strict=False))
    data = mrdsl.read(study.fit[2], sessions=dict(options).get("--sessions"))
    model = mrdsl.load(name).set(*(text for option, text in options if option == "--set")).suited(data)
    return model, model.bind(data)


OTHERS = [name for name in GALLERY["library"]() if name not in (*QUICK, *REFUSED)]


@pytest.mark.parametrize("names", [QUICK, *(pytest.param(OTHERS[i::4], marks=pytest.mark.slow) for i in range(4))])
def test_each_library_spec_has_the_backends_log_likelihood(names, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bound = {name: from_the_gallery(name, cli) for name in names}
    backends = {name: ("pymc",) if name in ONLY_PYMC else ("jax", "pymc") for name in names}
    held_to_the_backend([(*bound[name], own) for name in names for own in backends[name]], tmp_path)


def random_cases(seeds):
    for form, seed in ((form, seed) for form in ENTRIES for seed in seeds):
        case, backend = Meeting(form, seed), ("jax", "pymc")[seed % 2]
        try:
            model = mrdsl.parse(case.text)
            problem = model.bind(case.data(), drop_impossible=True)
            standalone(model, problem, backend, "")
        except mrdsl.MrdslError as error:
            assert "does not give mrdsl's numbers" not in str(error), case.text
        else:
            yield model, problem, backend


@pytest.mark.parametrize("seeds", [[1], pytest.param(range(2, 8), marks=pytest.mark.slow)])
def test_so_has_a_spec_in_which_features_meet(seeds, tmp_path):
    cases = list(random_cases(seeds))
    assert len(cases) >= 3 * len(seeds)
    held_to_the_backend(cases, tmp_path)


@pytest.mark.parametrize(("name", "words"), [*REFUSED.items(), ("js_random_survival", r"\(1 \| time\)")])
def test_what_it_cannot_write_is_refused_by_name(name, words, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(mrdsl.MrdslError, match=words):
        standalone(*from_the_gallery(name, cli), "jax", "")


@pytest.fixture
def birds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("birds.csv").write_text("ch,freq\n11,12\n10,18\n01,20\n")
    return "birds.csv"


def run(file):
    return python("runpy.run_path(sys.argv[1], run_name='__main__')", file)


def test_the_jax_file_gives_lincoln_and_petersens_estimate_with_its_error(birds, cli):
    assert cli("compile", "huggins", birds, "--set", "p ~ time", "--standalone", "-o", "m.py")[0] == 0
    size, error = map(float, re.search(r"^N +(\S+) +se (\S+)", run("m.py"), re.MULTILINE).groups())
    assert (size, error) == pytest.approx((30 * 32 / 12, np.sqrt(30 * 32 * 18 * 20 / 12**3)), abs=1e-3)


@pytest.mark.slow
def test_the_jax_file_says_what_is_confounded(birds, cli):
    assert cli("compile", "cjs", birds, "--standalone", "-o", "m.py")[0] == 0
    printed = run("m.py")
    assert printed.count("confounded") == 2 and f"{-2 * (12 * np.log(0.4) + 18 * np.log(0.6)):.4f}" in printed


@pytest.mark.slow
@pytest.mark.parametrize("changes", [[], ["--set", "pool = n + 400"]])
def test_the_pymc_file_gives_the_posterior_of_a_fit(birds, cli, changes):
    assert cli("compile", "closed_m0", birds, *changes, "--standalone", "--backend", "pymc", "-o", "m.py")[0] == 0
    mean, sd = map(float, re.search(r"^N +(\S+) +(\S+)", run("m.py"), re.MULTILINE).groups())
    size = mrdsl.load("closed_m0").set(*changes[1:]).fit(birds, "pymc", seed=1).estimates.loc["N"]
    assert abs(mean - size.estimate) < 0.15 * size.se and sd == pytest.approx(size.se, rel=0.2)


@pytest.mark.parametrize("backend", ["jax", "pymc"])
def test_a_users_text_stays_text(backend):
    code = "');exit()#\\"
    text = '# """ \\\nmodel φ\nstates { print, größe }\nparameters { lambda, np, φ : probability ~ site }\n'
    text += "entry superpopulation { print : t == 1 }\ntransitions { print -> größe : φ * np } # \x0c raise\n"
    text += f'observations {{ print -> "{code}" : lambda }}\nderived {{ T = count(print) }}'
    data = pd.DataFrame({"a": [code, "0", code], "b": [code, code, "0"], "site": ['=1+"\nexit()', "x", "x"]})
    model = mrdsl.parse(text)
    written = standalone(model, model.bind(mrdsl.read(data, history="a,b")), backend, '".csv')
    nodes = list(ast.walk(ast.parse(written.code)))
    assert "exit" not in {node.id for node in nodes if isinstance(node, ast.Name)}
    assert code in [node.value for node in nodes if isinstance(node, ast.Constant)]
    assert re.fullmatch(r"[-\w,.\n]+", written.data)
    imported = {
        (getattr(node, "module", None) or node.names[0].name).partition(".")[0]
        for node in nodes
        if isinstance(node, ast.Import | ast.ImportFrom)
    }
    assert imported <= {"numpy", "scipy", "jax", "pymc", "pytensor", "arviz", "pathlib", "itertools"}


def test_the_command_refuses_what_it_would_ignore_or_destroy(birds, cli):
    assert "no use for DATA" in cli("compile", "cjs", birds)[2]
    assert "needs the data" in cli("compile", "cjs", "--standalone", "-o", "m.py")[2]
    Path("m_data.csv").write_text("my notes")
    assert cli("compile", "cjs", birds, "--standalone", "-o", "m.py")[0] == 2
    assert Path("m_data.csv").read_text() == "my notes" and not Path("m.py").exists()
