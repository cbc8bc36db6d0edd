"""Set mrdsl up in a virtual environment inside this checkout, then run the example or the tests.

usage: python .ci/try.py example | tests | backends | lowest
"""

import hashlib
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
LOWEST = sys.argv[1:] == ["lowest"]  # the tests, on the oldest version of each dependency that pyproject.toml allows
HOME = ROOT / (".venv-lowest" if LOWEST else f".venv-{sys.version_info.major}.{sys.version_info.minor}")
BIN = HOME / ("Scripts" if os.name == "nt" else "bin")
PYTEST = ["python", "-m", "pytest", "-q", "-n", "auto", "--dist", "worksteal", "--durations", "10"]
TRUTH = ["--true", "phi = 0.7", "--true", "p = 0.6", "--true", "b = 0.4, 0.2, 0.2, 0.1, 0.1"]
TASKS = {
    "example": [
        [
            "mrdsl",
            "simulate",
            "popan",
            "--occasions",
            "5",
            "--animals",
            "500",
            *TRUTH,
            "--seed",
            "1",
            "-o",
            "voles.csv",
        ],
        ["mrdsl", "fit", "popan", "voles.csv"],
        ["mrdsl", "fit", "popan", "voles.csv", "--backend", "pymc", "--seed", "1"],
        ["mrdsl", "crosscheck", "popan", "voles.csv"],
    ],
    "tests": [
        ["ruff", "check", "."],
        ["ruff", "format", "--check", "."],
        ["mypy"],
        ["lint-imports", "--no-logo"],
        PYTEST,
    ],
    "backends": [[*PYTEST, "tests/backends"]],
    "lowest": [PYTEST],
}


def run(command: list[str], folder: Path) -> None:
    print("\n$", subprocess.list2cmdline(command), flush=True)
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    # Tests start many processes, each of which would otherwise compile the source again.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    if status := subprocess.run([str(BIN / command[0]), *command[1:]], cwd=folder, env=environment).returncode:
        sys.exit(status)


def install(target: str) -> None:
    stamp = HOME / hashlib.sha256(target.encode() + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if not stamp.exists():
        venv.create(HOME, with_pip=True)
        if LOWEST:
            run(["python", "-m", "pip", "install", "--quiet", "uv"], ROOT)
            lowest = ["--resolution", "lowest-direct", "--python", str(BIN / "python"), "-r", "pyproject.toml"]
            run(["uv", "pip", "install", *lowest], ROOT)
        run(["python", "-m", "pip", "install", "--quiet", "--editable", target], ROOT)
        stamp.touch()


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("mrdsl needs Python 3.11 or later.")
    if len(sys.argv) != 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    example = sys.argv[1] == "example"
    install("." if example else ".[test]")
    with tempfile.TemporaryDirectory() as scratch:
        for command in TASKS[sys.argv[1]]:
            run(command, Path(scratch) if example else ROOT)
    if example:
        print(f"\nThe command is now at {BIN / 'mrdsl'}. Next, read docs/tutorial.md.")


if __name__ == "__main__":
    main()
