import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data, which lies beside the project because most of it may not be copied."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        if os.environ.get("CI"):
            pytest.fail("../shared/data is missing, and CI must run the tests on real data")
        pytest.skip("the real data are not at ../shared/data")
    return folder


@pytest.fixture(autouse=True)
def usual_precision():
    """PyTensor turns JAX's double precision on for the whole process, and later tests must not lean on that."""
    yield
    if jax := sys.modules.get("jax"):
        jax.config.update("jax_enable_x64", False)


@pytest.fixture
def cli(capsys):
    """Run the mrdsl command in this process: gives (exit status, standard output, standard error)."""
    from mrdsl.cli.main import main

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
