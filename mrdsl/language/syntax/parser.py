"""Text to a syntax tree, a statement at a time."""

import io
import re
import sys
from dataclasses import replace
from functools import cache
from importlib import resources
from typing import Any

import lark
from lark import Lark, Token, UnexpectedInput
from lark.exceptions import VisitError
from lark.visitors import Transformer_NonRecursive, v_args

from mrdsl.cache import cache_file, read_cached, write_cached
from mrdsl.errors import Fault, Span, SpecError
from mrdsl.language.syntax import limits
from mrdsl.language.syntax.complaints import FORMS, complaint, stray
from mrdsl.language.syntax.source import SpecFile
from mrdsl.language.syntax.statements import Page, Statement, statements
from mrdsl.language.syntax.tree import (
    Declaration,
    EdgeLine,
    Equation,
    Kind,
    Let,
    Node,
    Nodes,
    PriorLine,
    Spec,
    SpecBlock,
    StateLine,
    Title,
)

# Each block, and the rule of the grammar for its lines.
RULES = {
    "states": "states",
    "parameters": "declaration",
    "entry": "edge",
    "transitions": "edge",
    "observations": "edge",
    "constraints": "equation",
    "priors": "prior",
    "derived": "equation",
    "likelihood": "equation",
}
_ALONE = ("model", "let", "needs")  # the statements that stand outside all blocks
_WORD = re.compile(r"\w*")


def parse(file: SpecFile, layer: int = 0) -> Spec:
    """The tree of one file, with a fault for each statement that is broken."""
    spec = Spec()
    pieces = list(statements(Page(file)))
    brace: Statement | None = None  # the one that is open
    block: SpecBlock | None = None  # None inside braces whose header is broken
    for piece, following in zip(pieces, [*pieces[1:], None], strict=False):
        opens = following is not None and following.text == "{"
        if len(spec.faults) > limits.FAULTS:
            spec.intact = False
            return spec
        if piece.text == "}":
            if brace is None:
                _broken(spec, Fault("this } closes nothing", piece.span(), "Remove it, or add the { that it needs."))
            brace = block = None
        elif piece.text == "{":
            if block is None and spec.intact:
                _broken(spec, Fault("this { follows no block's name", piece.span(), FORMS["header"]))
            brace = piece
        elif brace is None or opens:
            if brace is not None:
                _broken(spec, _never_closed(brace))
            brace, block = None, _top(spec, piece, layer, opens)
        elif block is not None:
            _line(spec, block, piece, layer)
    if brace is not None:
        _broken(spec, _never_closed(brace))
    return spec


def parse_change(text: str, option: str, layer: int) -> Spec:
    """A --set or a --prior, as the spec that would say the same."""
    spec = Spec()
    for piece in statements(Page(SpecFile(option, text))):
        if option == "--set" and re.match(r"let\s+\w", piece.text):
            _top(spec, piece, layer, opens=False)
            continue
        declares = re.match(r"[^=]*[~:]", piece.outline)
        keyword = "priors" if option == "--prior" else "parameters" if declares else "constraints"
        spec.blocks.append(SpecBlock(Node("name", keyword, (), piece.span(), keyword, layer), None, ()))
        _line(spec, spec.blocks[-1], piece, layer, option if option in FORMS else keyword)
    if not (spec.blocks or spec.lets or spec.faults):
        spec.faults.append(Fault("there is nothing here", Span(option), FORMS.get(option, FORMS["priors"])))
    return spec


def _broken(spec: Spec, *faults: Fault) -> None:
    spec.faults += faults
    spec.intact = False


def _never_closed(brace: Statement) -> Fault:
    return Fault("this { is never closed", brace.span(), "Add a } after the block's last line.")


def _top(spec: Spec, piece: Statement, layer: int, opens: bool) -> SpecBlock | None:
    """Add a statement that is outside all blocks. Gives the block that it opens."""
    word = _WORD.findall(piece.text)[0]
    if word not in (*_ALONE, *RULES):
        # After a missing brace every line of the block is stray, and one fault says it all.
        if spec.intact or opens:
            _broken(spec, stray(piece, [*_ALONE, *RULES]))
        return None
    try:
        found = _statement(piece, "top", "header" if word in RULES else word, layer)
    except SpecError as error:
        _broken(spec, *error.faults)
        return None
    if word == "needs":
        spec.needs_sessions = piece.text.split() == ["needs", "sessions"] and not opens
        if not spec.needs_sessions:
            _broken(spec, Fault("a spec can need nothing but sessions", piece.span(), FORMS[word]))
    elif isinstance(found, SpecBlock) and found.keyword.text not in RULES:
        _broken(spec, stray(piece, list(RULES)))
    elif isinstance(found, SpecBlock):
        if not opens and word != "entry" and not found.options:
            _broken(spec, Fault(f"`{word}` needs its lines in braces", piece.span(), f"Write `{word} {{ ... }}`."))
        spec.blocks.append(found)
        return found if opens else None
    elif opens:
        _broken(spec, Fault(f"`{word}` takes no braces", piece.span(), FORMS[word]))
    elif isinstance(found, Let):
        spec.lets.append(found)
    else:
        spec.titles.append(found)
    return None


def _line(spec: Spec, block: SpecBlock, piece: Statement, layer: int, form: str = "") -> None:
    keyword = block.keyword.text
    try:
        block.lines.append(_statement(piece, RULES[keyword], form or keyword, layer))
    except SpecError as error:
        spec.faults += error.faults
        spec.intact &= keyword != "states"
        if keyword in ("parameters", "derived"):
            spec.lost.update(re.findall(r"\w+", re.split("[:=~]", piece.text)[0]))


def _statement(piece: Statement, rule: str, form: str, layer: int) -> Any:
    if piece.unclosed is not None:
        bracket = piece.text[piece.unclosed]
        remedy = f"Add the {')' if bracket == '(' else ']'} that goes with it."
        raise SpecError(Fault(f"this {bracket} is never closed", piece.span(piece.unclosed, 1), remedy))
    try:
        return _Builder(piece, layer).transform(_lark().parse(piece.text, start=rule))
    except UnexpectedInput as error:
        raise SpecError(complaint(error, piece, form)) from None
    except VisitError as error:
        raise error.orig_exc from None


@cache
def _lark() -> Lark:
    grammar = (resources.files("mrdsl.language.syntax") / "grammar.lark").read_text(encoding="utf-8")
    # Building the tables takes longer than all the rest of a check.
    path = cache_file("grammar", f"{lark.__version__}{sys.version}{grammar}{RULES}")
    if stored := read_cached(path):
        return Lark.load(io.BytesIO(stored))
    parser = Lark(grammar, parser="lalr", start=["top", *dict.fromkeys(RULES.values())])
    if path:
        parser.save(saved := io.BytesIO())
        write_cached(path, saved.getvalue())
    return parser


def too_deep(span: Span) -> SpecError:
    cause = f"this expression is more than {limits.DEPTH} operations deep"
    return SpecError(Fault(cause, span, "Simplify it, or group a long sum in parentheses: (a + b) + (c + d)."))


@v_args(inline=True)
class _Builder(Transformer_NonRecursive[Token, Any]):
    """One method for each rule of the grammar."""

    def __init__(self, piece: Statement, layer: int) -> None:
        super().__init__(visit_tokens=False)
        self.piece, self.layer = piece, layer

    def _node(self, kind: Kind, text: str, children: Nodes, first: Node | Token, last: Node | Token) -> Node:
        start = first.start if isinstance(first, Node) else first.start_pos or 0
        end = last.start + len(last.written) if isinstance(last, Node) else last.end_pos or 0
        span = self.piece.span(start, end - start)
        depth = 1 + max((child.depth for child in children), default=0)
        if depth > limits.DEPTH:
            raise too_deep(span)
        return Node(kind, text, children, span, self.piece.text[start:end], self.layer, start, depth)

    def name(self, token: Token) -> Node:
        return self._node("name", str(token), (), token, token)

    def number(self, token: Token) -> Node:
        return self._node("number", str(token), (), token, token)

    def word(self, token: Token) -> Node:
        return self._node("word", str(token), (), token, token)

    def string(self, token: Token) -> Node:
        return self._node("string", token[1:-1], (), token, token)

    def binary(self, left: Node, operator: Token, right: Node) -> Node:
        return self._node("binary", str(operator), (left, right), left, right)

    def sign(self, sign: Token, operand: Node) -> Node:
        return self._node("negate", "-", (operand,), sign, operand) if sign == "-" else operand

    def group(self, opening: Token, inner: Node, closing: Token) -> Node:
        return self._node(inner.kind, inner.text, inner.children, opening, closing)

    def call(self, function: Node, _: Token, arguments: Nodes | None, closing: Token) -> Node:
        return self._node("call", function.text, arguments or (), function, closing)

    def select(self, target: Node, _: Token, arguments: Nodes, closing: Token) -> Node:
        if arguments[0].kind != "option":
            remedy = "Write `[axis = value]`, with one equals sign, as in `p[time = 2]`."
            raise SpecError(Fault("a selector names an axis and its value", arguments[0].span, remedy))
        return self._node("select", "", (target, *arguments), target, closing)

    def option(self, key: Node, value: Node) -> Node:
        return self._node("option", key.text, (value,), key, value)

    def arguments(self, *items: Node) -> Nodes:
        """What follows an option belongs to it: `by = sex, site`."""
        groups: list[list[Node]] = []
        for item in items:
            if item.kind != "option" and groups and groups[-1][0].kind == "option":
                groups[-1].append(item)
            else:
                groups.append([item])
        return tuple(replace(first, children=(*first.children, *more)) if more else first for first, *more in groups)

    def names(self, *items: Node) -> Nodes:
        return items

    labels = targets = names

    def model(self, name: Token, parent: Token | None) -> Title:
        return Title(self.name(name), self.name(parent) if parent else None)

    def let(self, name: Node, arguments: Nodes | None, body: Node) -> Let:
        return Let(name, arguments or (), body)

    def header(self, keyword: Node, name: Node | None, options: Nodes | None) -> SpecBlock:
        return SpecBlock(keyword, name, options or ())

    def state_list(self, *members: Node) -> StateLine:
        return StateLine(None, members)

    def state_set(self, name: Node, members: Nodes) -> StateLine:
        return StateLine(name, members)

    def declaration(self, names: Nodes, kind: Node | None, formula: Node | None) -> Declaration:
        return Declaration(names, kind, formula)

    def edge(self, left: Nodes, right: Nodes | None, weight: Node | None, then: Node | None) -> EdgeLine:
        return EdgeLine(left, right or (), weight, then, self.piece.span())

    def equation(self, left: Node, right: Node) -> Equation:
        return Equation(left, right)

    def prior(self, targets: Nodes, distribution: Node) -> PriorLine:
        return PriorLine(targets, distribution)
