"""Selectors: `[state = adult, time = last - 1]`."""

import re

from mrdsl.language.analyse.report import refuse
from mrdsl.language.analyse.scope import Bindings, Scope
from mrdsl.language.ir.expressions import SESSION, Pick, Selector
from mrdsl.language.syntax.tree import Node

_LEAST = {"time": 1, "cohort": 1, "age": 0}
_MOST_DIGITS = 6
_DATED = re.compile(r"\d{4}([-/]\d{1,4}){1,2}|\d\d?([-/]\d\d?)[-/]\d{2,4}|(19|20)\d{6}")


def split(node: Node) -> tuple[Node, tuple[Node, ...]]:
    """What is selected from, and the clauses of its selector."""
    return (node.children[0], node.children[1:]) if node.kind == "select" else (node, ())


def selector(scope: Scope, clauses: tuple[Node, ...], bindings: Bindings) -> Selector:
    picks: dict[str, Pick] = {}
    for clause in clauses:
        axis = "time" if clause.text == "t" else clause.text
        if axis in picks:
            refuse(f"this selector names {axis} twice", clause, f"List the values together: [{axis} = a, b].")
        if axis in ("id", "dt"):
            refuse(f"cells cannot be selected by {axis}", clause, "Select by time, state, to, code, age or a column.")
        values = [scope.follow(value, bindings, lets=axis in _LEAST)[0] for value in clause.children]
        picks[axis] = _pick(scope, axis, values)
    return tuple(picks.values())


def _pick(scope: Scope, axis: str, values: list[Node]) -> Pick:
    if axis in ("state", "to"):
        return Pick(axis, tuple(scope.states(values)))
    if axis in ("time", "cohort", SESSION) and len(values) == 1:
        if values[0].is_name("last"):
            return Pick(axis, before_last=0)
        if values[0].is_binary("-") and values[0].children[0].is_name("last"):
            return Pick(axis, before_last=_whole(values[0].children[1], axis, 0))
    if axis in _LEAST:
        labels = [_occasion_name(value, axis) or str(_whole(value, axis, _LEAST[axis])) for value in values]
    else:
        labels = [code(scope, value) if axis == "code" else _level(value) for value in values]
    return Pick(axis, tuple(dict.fromkeys(labels)))


def _occasion_name(node: Node, axis: str) -> str:
    """Such as S2, "May 2019", 2018/19 or 2019-05-01, which only the data can check. Empty for anything else."""
    if axis == "age" or node.is_name("last"):
        return ""
    if node.kind in ("name", "word", "string"):
        return node.text
    return node.written if _DATED.fullmatch(node.written) else ""


def _whole(node: Node, axis: str, least: int) -> int:
    if node.kind != "number" or not node.text.isdecimal() or len(node.text) > _MOST_DIGITS or int(node.text) < least:
        remedy = "Ages count from 0." if axis == "age" else "Occasions count from 1; `last` and `last - 1` also work."
        refuse(f"'{node.written}' is not a value of {axis}", node, remedy)
    return int(node.text)


def _level(node: Node) -> str:
    if node.kind == "negate" and node.children[0].kind == "number":
        return "-" + node.children[0].text
    if not node.is_label:
        refuse("a level is a word, a number or text in quotes", node, f'Write "{node.written}" if that is its name.')
    return node.text


def code(scope: Scope, node: Node) -> str:
    text = _level(node)
    if text not in scope.codes and scope.report.complete:
        raise scope.report.unknown("code", node, scope.codes, text)
    return text
