"""Generated modules, the function that JAX users get, and the cache of compiled code."""

import json
import subprocess
import sys

import numpy as np
import pytest
from building import data_of

import mrdsl
from mrdsl.backends.jax import compiling

CJS = mrdsl.load("cjs")
ROWS = {"1111": 9, "1011": 4, "1100": 12, "1000": 20, "0111": 7, "0101": 3, "0100": 11, "0011": 8, "0010": 9}


@pytest.fixture
def file(tmp_path):
    (tmp_path / "birds.inp").write_text("".join(f"{history} {count};\n" for history, count in ROWS.items()))
    return tmp_path / "birds.inp"


@pytest.mark.parametrize("backend", ["jax", "pymc"])
def test_the_module_gives_the_numbers_of_fit(cli, file, backend):
    module, options = file.with_name("module.py"), ["--json", "--seed", "1", "--draws", "300", "--tune", "300"]
    assert cli("compile", "cjs", "--backend", backend, "-o", module)[0] == 0
    alone = subprocess.run([sys.executable, module, file, *options], capture_output=True, text=True)
    assert json.loads(alone.stdout) == json.loads(cli("fit", "cjs", file, "--backend", backend, *options)[1])


@pytest.mark.parametrize("backend", ["jax", "pymc"])
def test_a_users_text_stays_text(backend):
    code = "');exit()#\\"
    text = '# """ \\\nmodel φ extends cjs\nparameters { lambda : probability } # \x0c raise\n'
    text += f'observations {{ alive -> "{code}" : (1 - p) * lambda * (code == "{code}") }}'
    model = mrdsl.parse(text)
    assert model.source == model.module(backend).SOURCE and model.graph.codes[-1] == code


def test_the_log_likelihood_works_under_jit_grad_and_vmap_and_changes_no_setting():
    import jax

    model = CJS.set("p = 1")
    log_likelihood = model.compile("jax", data_of(model, {"11": 7, "10": 3}))
    assert log_likelihood.names == ["phi"] and float(log_likelihood(np.zeros(1))) == pytest.approx(
        10 * np.log(0.5), rel=1e-14
    )
    points = np.array([[0.0], [1.0]])
    exact = 7 - 10 / (1 + np.exp(-points))
    with pytest.warns(UserWarning, match="enable_x64"):
        np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(log_likelihood)))(points), exact, atol=1e-5)
    assert not jax.config.jax_enable_x64
    with jax.enable_x64():
        np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(log_likelihood)))(points), exact, rtol=1e-13)


class TestCache:
    @pytest.fixture(autouse=True)
    def empty(self, tmp_path, monkeypatch):
        monkeypatch.setenv("MRDSL_CACHE", str(tmp_path / "cache"))
        self.folder, self.traces = tmp_path / "cache" / "jax", 0

    def doubled(self, key="double"):
        """In what is, to the cache, a new process."""

        def function(x):
            self.traces += 1
            return 2 * x

        compiling._kept.pop((key, 1, (3,)), None)
        return compiling.Compiled((key,), function)(np.arange(3.0)).tolist()

    def test_a_second_run_compiles_nothing(self):
        assert (self.doubled(), self.doubled(), self.traces) == ([0, 2, 4], [0, 2, 4], 1)

    @pytest.mark.parametrize(
        "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + bytes([b[99] ^ 1]) + b[100:]]
    )
    def test_damage_is_noticed(self, damage):
        self.doubled()
        (stored,) = self.folder.iterdir()
        stored.write_bytes(damage(stored.read_bytes()))
        assert (self.doubled(), self.traces) == ([0, 2, 4], 2)

    def test_another_version_of_the_code_does_not_use_it(self, monkeypatch):
        self.doubled()
        monkeypatch.setattr(compiling, "_environment", lambda: "other")
        assert (self.doubled(), self.traces) == ([0, 2, 4], 2)

    def test_a_folder_that_cannot_be_written_only_costs_time(self):
        self.folder.parent.write_text("a file, where the folder should be")
        assert (self.doubled(), self.doubled(), self.traces) == ([0, 2, 4], [0, 2, 4], 2)

    def test_two_fits_can_fill_it_at_once(self, file):
        command = [sys.executable, "-c", "from mrdsl.cli.main import main; main()", "fit", "cjs", file, "--json"]
        both = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(2)]
        outputs = [run.communicate()[0] for run in both] + [subprocess.run(command, capture_output=True).stdout]
        assert len(set(outputs)) == 1 and json.loads(outputs[0])["fit"]["converged"]


def test_data_sets_of_one_design_share_their_compiled_code(monkeypatch):
    studies = [CJS.simulate({"phi": 0.6, "p": 0.8}, occasions=7, animals=300, seed=seed).data for seed in range(12)]
    CJS.fit(studies[0])
    monkeypatch.setattr(compiling, "_compile", lambda *_: pytest.fail("compiled again"))
    monkeypatch.setattr(compiling, "_load", lambda *_: None)
    assert all(CJS.fit(data).converged for data in studies)


def test_the_parameters_and_derived_quantities_are_pure_functions_even_under_strict_promotion():
    import jax

    model = mrdsl.load("closed_m0")
    with jax.enable_x64(), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        compiled = model.compile("jax", data_of(model, {"11": 7, "10": 3, "01": 5}))
        theta = np.array([np.log(3), np.log(4)])
        assert jax.jit(compiled.parameters)(theta)["p"] == pytest.approx(0.75)
        size, slopes = jax.jit(jax.value_and_grad(lambda x: compiled.derived(x)["N"]))(theta)
        assert size == pytest.approx(19) and slopes == pytest.approx([0, 4], abs=1e-9)
        assert np.isfinite(jax.jit(compiled)(theta))
        assert CJS.set("p = 1", "phi ~ t").fit(data_of(CJS, {"111": 7, "110": 3, "100": 5})).converged


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("phi : probability ", "phi : probability ~ time ", "SOURCE was edited"),
        ("    return v", '    v["q"] = fn.predictor(theta, frame, "q")\n    return v', "asks for 'q'"),
    ],
)
def test_an_edit_that_a_module_cannot_follow_is_named(file, old, new, words):
    code, module = CJS.code("jax"), file.with_name("module.py")
    assert "You may edit" in code[:300]
    module.write_text(code.replace(old, new))
    done = subprocess.run([sys.executable, module, file], capture_output=True, text=True)
    assert done.returncode == 2 and words in done.stderr and "Traceback" not in done.stderr
