"""Where a private part of numba, nutpie or jaxlib is gone, the public way gives the same answers."""

import json
import os
import subprocess
import sys

import pytest

# Each takes the part away only from us: the libraries still need it themselves.
GONE = {
    "jaxlib": "import jax; jax.devices(); sys.modules['jaxlib.xla_client'] = None",
    "jax": "sys.modules['jax.experimental.serialize_executable'] = None",
    "numba": """
import mrdsl.backends.pymc.backend
from numba.core import ccallback, compiler
del compiler.CompileResult._reduce
def only_for_numba(*arguments, made=ccallback.CFunc.__init__, **options):
    if not sys._getframe(1).f_globals["__name__"].startswith("numba"):
        raise TypeError("its arguments have changed")
    return made(*arguments, **options)
ccallback.CFunc.__init__ = only_for_numba
""",
    "nutpie": "import nutpie; sys.modules['nutpie.compile_pymc'] = None",
}
FIT = """
import json, mrdsl
fit = mrdsl.load("cjs").set("p = 1").fit([[1, 1]] * 7 + [[1, 0]] * 3, "{}", seed=1)
print(json.dumps(fit.estimates.estimate["phi"]))
"""


@pytest.mark.parametrize("library", GONE)
def test_a_fit_needs_no_private_part(library, tmp_path):
    backend, expected, within = ("jax", 0.7, 1e-6) if "jax" in library else ("pymc", 8 / 12, 0.01)
    script = f"import sys\n{GONE[library]}\n{FIT.format(backend)}"
    cache = {"MRDSL_CACHE": str(tmp_path)} if library != "nutpie" else {}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=os.environ | cache)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == pytest.approx(expected, abs=within)
