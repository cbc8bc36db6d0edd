"""Takes out of a program what it does not use, so that a reader meets nothing idle."""

import ast
import re
from collections.abc import Collection


def without_unused(code: str, wanted: Collection[str] = ()) -> str:
    """Imports, functions and single assignments at the top level go, with the comments just above them."""
    while True:
        tree, lines = ast.parse(code), code.split("\n")
        reads = [_read(node) for node in tree.body]
        before = lines.copy()
        for place, node in reversed(list(enumerate(tree.body))):
            used = set(wanted).union(*reads[:place], *reads[place + 1 :])
            start = node.lineno - 1
            if isinstance(node, ast.Import | ast.ImportFrom):
                node.names = [alias for alias in node.names if (alias.asname or alias.name) in used]
                lines[start : node.end_lineno] = [ast.unparse(node)] if node.names else []
            elif (name := _defined(node)) and name not in used:
                while lines[start - 1].startswith("#"):
                    start -= 1
                del lines[start : node.end_lineno]
        if lines == before:
            return _spaced(code)
        code = "\n".join(lines)


def _defined(node: ast.stmt) -> str:
    if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name):
        return node.targets[0].id
    return node.name if isinstance(node, ast.FunctionDef) else ""


def _read(node: ast.stmt) -> set[str]:
    """The names of the top level that a statement reads."""
    names = [own for own in ast.walk(node) if isinstance(own, ast.Name)]
    read = {own.id for own in names if isinstance(own.ctx, ast.Load)}
    if not isinstance(node, ast.FunctionDef):
        return read
    local = {own.id for own in names if isinstance(own.ctx, ast.Store)} | {own.arg for own in node.args.args}
    defaults = {own.id for default in node.args.defaults for own in ast.walk(default) if isinstance(own, ast.Name)}
    return read - local | defaults


def _spaced(code: str) -> str:
    return re.sub(r"\n{4,}", "\n\n\n", code).rstrip("\n") + "\n"
