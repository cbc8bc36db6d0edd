"""The public surface is documented, and the source keeps the rules that a linter cannot check."""

import ast
import doctest
import inspect
import re
import sys
import tomllib
from collections import Counter
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

import mrdsl
from mrdsl.gof import dispersion

ROOT = Path(__file__).resolve().parents[1]
PAGE = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
SOURCES = [ast.parse(path.read_bytes()) for folder in ("mrdsl", "backends") for path in (ROOT / folder).rglob("*.py")]


def public():
    found = {"dispersion": dispersion, "Fit.to_dict": mrdsl.Fit.to_dict}
    for name in (name for name in mrdsl.__all__ if not name.endswith("Error")):
        found[name] = value = getattr(mrdsl, name)
        methods = vars(value).items() if inspect.isclass(value) else ()
        found |= {f"{name}.{own}": method for own, method in methods if inspect.isfunction(method) and own[0] != "_"}
    return found


@pytest.fixture(scope="module")
def names():
    """What the first example on the page of the Python API sets up."""
    namespace = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], namespace)
    return namespace


@pytest.mark.parametrize("name", public())
def test_each_is_documented_with_its_parameters_and_an_example_that_runs(name, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    value = public()[name]
    text = inspect.getdoc(value)
    if not inspect.isclass(value):
        parameters = inspect.signature(value).parameters.values()
        described = {word for line in re.findall(r"^    ([\w, ]+):", text, re.MULTILINE) for word in line.split(", ")}
        assert {p.name for p in parameters} - {"self"} == described
        assert all(p.kind != p.VAR_KEYWORD for p in parameters)
        assert f"{name.rpartition('.')[2]}(" in PAGE
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, dict(names), name, None, None))
    assert result.attempted and not result.failed


def test_no_two_classes_share_a_name():
    classes = Counter(node.name for tree in SOURCES for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in classes.items() if count > 1 and name[0] != "_"] == []


def test_all_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    wanted = [*project["dependencies"], *project["optional-dependencies"]["cluster"]]
    declared = {re.match(r"[\w-]+", line)[0] for line in wanted}
    nodes = [node for tree in SOURCES for node in ast.walk(tree)]
    modules = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    modules |= {node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level}
    # arviz_stats is a part of ArviZ 1, and is imported only under that version.
    outside = {name.partition(".")[0] for name in modules} - {*sys.stdlib_module_names, "mrdsl", "arviz_stats"}
    providers = packages_distributions()
    assert [name for name in outside if not declared & {own.lower() for own in providers[name]}] == []
