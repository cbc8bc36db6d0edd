"""`site = each_code`: a state for each code in the data that the spec does not write out."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from mrdsl.language.analyse.expressions import TALLIES
from mrdsl.language.analyse.outline import Outline
from mrdsl.language.analyse.report import FaultReport
from mrdsl.language.syntax.tree import Declaration, EdgeLine, Equation, Node, PriorLine

EACH_CODE, OWN_CODE = "each_code", "own_code"
_STAND_INS = ("1", "2", "3")


def add_family(outline: Outline, codes: Sequence[str] | None, report: FaultReport) -> None:
    """Until there are data, `codes` is None, and other states stand in for theirs."""
    defined = (*outline.states, *outline.sets)
    families = [name for name, members in outline.sets.values() if [own.text for own in members] == [EACH_CODE]]
    if EACH_CODE in defined or not families:
        return
    for extra in families[1:]:
        report.add("only one set can have a state for each code", extra, f"Define it by the other: {families[0].text}.")
    taken = {*_written_codes(outline), *defined}
    members = [code for code in (_stand_ins(outline, taken) if codes is None else codes) if code not in taken]
    if not members:
        report.add(f"the data have no code for {families[0].text}", families[0], "Check that this is the right file.")
    nodes = tuple(replace(families[0], text=code, written=code) for code in members)
    outline.sets |= {name.text: (name, nodes) for name in families}
    outline.states = {node.text: node for node in nodes} | outline.states
    outline.family = tuple(members)


def _written_codes(outline: Outline) -> Iterator[str]:
    unseen = "0"
    for block in outline.blocks("observations"):
        yield from (code.text for line in block.lines for code in line.right)
        unseen = next((option.children[0].text for option in block.options if option.text == "unseen"), unseen)
    yield unseen


def _stand_ins(outline: Outline, taken: set[str]) -> list[str]:
    """A variant may already name some of the states, as in psi[state = A, to = B] = 0. The data will check them."""
    named = sorted(set(_named_states(outline)) - taken - {"state", "to"})
    numbered = len(named) < 2 or all(name.isdecimal() for name in named)
    return sorted({*named, *_STAND_INS}) if numbered else named


def _named_states(outline: Outline) -> Iterator[str]:
    yield from (member.text for _, members in outline.sets.values() for member in members if member.text != EACH_CODE)
    roots: list[Node | None] = [let.body for let in outline.lets.values()]
    for block, line in ((own, line) for spec in outline.specs for own in spec.blocks for line in own.lines):
        match line:
            case EdgeLine(left, right, weight):
                ends = {"transitions": (*left, *right), "entry": right or left}.get(block.keyword.text, left)
                yield from (end.text for end in ends)
                roots.append(weight)
            case Equation(left, right):
                roots += [left, right]
            case Declaration(_, kind, formula):
                roots += [kind, formula]
            case PriorLine(targets):
                roots += targets
    for node in (node for root in roots if root for node in root.walk()):
        if node.kind == "option" and node.text in ("state", "to"):
            yield from (value.text for value in node.children)
        elif node.is_binary("==", "!=") and any(side.is_name("state", "to") for side in node.children):
            yield from (side.text for side in node.children)
        elif node.kind == "call" and node.text in TALLIES:
            yield from (value.text for value in node.positional)
