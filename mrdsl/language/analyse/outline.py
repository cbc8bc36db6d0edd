"""Lays each spec over the one that it extends, and then the changes: which definition does each name have?"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from mrdsl.errors import nearest
from mrdsl.language.analyse.report import FaultReport, first_given
from mrdsl.language.ir.expressions import BUILT_IN
from mrdsl.language.ir.sites import INCLUSION
from mrdsl.language.syntax.complaints import FORMS
from mrdsl.language.syntax.tree import Declaration, Equation, Let, Node, Nodes, Spec, SpecBlock

NONE, POOL = "none", "pool"
RESERVED = (*BUILT_IN, "rest", "then", "last", "free")


@dataclass(frozen=True)
class Declared:
    name: Node
    type: Node
    formula: Node | None
    implied: bool = False  # by the entry form


@dataclass(eq=False)
class Outline:
    specs: Sequence[Spec]  # by layer
    top: int  # the layer of the last file; changes come after it
    states: dict[str, Node] = field(default_factory=dict)
    sets: dict[str, tuple[Node, Nodes]] = field(default_factory=dict)
    lets: dict[str, Let] = field(default_factory=dict)
    parameters: dict[str, Declared] = field(default_factory=dict)
    derived: dict[str, Equation] = field(default_factory=dict)
    entry: SpecBlock | None = None
    gone: dict[str, float] = field(default_factory=dict)  # former parameters, and the layer that took each away
    empty: set[str] = field(default_factory=set)  # states that a variant has cut off
    removed: dict[str, int] = field(default_factory=dict)  # former derived quantities, likewise
    released: set[str] = field(default_factory=set)  # names in the bounds and ties that changes replaced
    family: tuple[str, ...] = ()  # the states that stand for the codes of the data

    @property
    def needs_sessions(self) -> bool:
        return any(spec.needs_sessions for spec in self.specs)

    def removes(self, node: Node | None) -> bool:
        """Whether this is the word `none`, and not a name that the spec has defined."""
        defined = (self.parameters, self.lets, self.derived)
        return node is not None and node.is_name(NONE) and not any(NONE in names for names in defined)

    def blocks(self, keyword: str) -> list[SpecBlock]:
        return [block for spec in self.specs for block in spec.named(keyword)]

    def option(self, keyword: str, name: str) -> Node | None:
        """The last that any block of this kind gives."""
        options = [option for block in self.blocks(keyword) for option in block.options]
        return next((option for option in reversed(options) if option.kind == "option" and option.text == name), None)


def lay_out(specs: Sequence[Spec], top: int, report: FaultReport) -> Outline:
    outline = Outline(specs, top)
    for spec in specs:
        _check_headers(spec, report)
        _add_states(outline, spec, report)
        _set_pool(outline, spec, report)
        _add_entry(outline, spec, report)
        for let in spec.lets:
            if _claim(outline, let.name, report):
                outline.lets[let.name.text] = let
        for declaration in spec.lines("parameters"):
            for name in declaration.names:
                _declare(outline, name, declaration, report)
        for equation in spec.lines("derived"):
            _add_derived(outline, equation, report)
    return outline


def _check_headers(spec: Spec, report: FaultReport) -> None:
    for block in spec.blocks:
        keyword = block.keyword.text
        if block.name and keyword not in ("entry", "transitions"):
            report.add(f"a block of {keyword} has no name", block.name, "Only transitions are named, to make steps.")
        if block.options and keyword not in ("entry", "observations"):
            report.add(f"a block of {keyword} has no options", block.options[0], "Remove the parentheses.")


def _twice(name: Node, earlier: Node | None, report: FaultReport) -> bool:
    if earlier is None or earlier.layer != name.layer:
        return False
    report.add(f"'{name.text}' is defined twice", name, f"It is also at {first_given(earlier)}. Rename or remove one.")
    return True


def _usable(name: Node, reserved: Sequence[str], report: FaultReport) -> bool:
    if name.text in reserved:
        report.add(f"'{name.text}' already has a meaning in every spec", name, "Choose another name.")
    elif "." in name.text:
        remedy = f"Write {name.text.replace('.', '_')}: a dot marks a part of a parameter, as in phi.baseline."
        report.add(f"the name '{name.text}' has a dot in it", name, remedy)
    else:
        return True
    report.lost.update((name.text, name.text.partition(".")[0]))
    report.complete = False
    return False


def _add_states(outline: Outline, spec: Spec, report: FaultReport) -> None:
    for line in spec.lines("states"):
        for name in [line.name] if line.name else line.members:
            earlier = outline.sets[name.text][0] if name.text in outline.sets else outline.states.get(name.text)
            if _twice(name, earlier, report) or not _usable(name, ("state", "to", "then"), report):
                continue
            if line.name:
                outline.states.pop(name.text, None)
                outline.sets[name.text] = name, line.members
            else:
                outline.sets.pop(name.text, None)
                outline.states[name.text] = name


def _set_pool(outline: Outline, spec: Spec, report: FaultReport) -> None:
    """`--set "pool = n + 500"` is read as a constraint. Make it the entry as it stands, with that option."""
    entry = outline.entry
    if entry is None or POOL in outline.parameters:
        return
    for block in spec.named("constraints"):
        for line in [line for line in block.lines if line.left.is_name(POOL)]:
            block.lines.remove(line)
            if line.left.layer <= outline.top:
                report.add("the pool is an option of `entry`", line.left, "Write `entry FORM(pool = ...)`.")
            elif entry.name and entry.name.text == "first_capture":
                remedy = "It follows marked animals only. For abundance, start from popan or js_superpopulation."
                report.add("this model has no pool", line.left, remedy)
            else:
                options = [option for option in entry.options if option.text not in (POOL, "likelihood")]
                pool = replace(line.left, kind="option", children=(line.right,))
                form = entry.name and replace(entry.name, span=line.left.span)
                spec.blocks.append(SpecBlock(replace(line.left, text="entry"), form, (*options, pool)))


def _add_entry(outline: Outline, spec: Spec, report: FaultReport) -> None:
    blocks = spec.named("entry")
    for extra in blocks[1:]:
        remedy = f"The other is at {first_given(blocks[0].keyword)}. Keep one, with a line for each state."
        report.add("a model has only one `entry`", extra.keyword, remedy)
    if not blocks:
        return
    outline.entry = entry = blocks[0]
    options = {option.text for option in entry.options}
    earlier = outline.parameters.get(INCLUSION)
    if entry.name and entry.name.text == "superpopulation" and POOL in options and INCLUSION not in options:
        name, kind = replace(entry.name, text=INCLUSION), replace(entry.name, text="probability")
        outline.parameters.setdefault(INCLUSION, Declared(name, kind, None, implied=True))
        outline.gone.pop(INCLUSION, None)
    elif earlier and earlier.implied:
        del outline.parameters[INCLUSION]
        outline.gone[INCLUSION] = entry.keyword.layer


def _claim(outline: Outline, name: Node, report: FaultReport, for_parameter: bool = False) -> bool:
    """Clear a name for a new parameter or `let`, if it may have it."""
    parameter, let = outline.parameters.get(name.text), outline.lets.get(name.text)
    earlier = let.name if let else parameter.name if parameter and not (parameter.implied and for_parameter) else None
    if _twice(name, earlier, report) or not _usable(name, RESERVED, report):
        return False
    outline.lets.pop(name.text, None)
    if for_parameter:
        outline.gone.pop(name.text, None)
    elif outline.parameters.pop(name.text, None):
        outline.gone[name.text] = name.layer
    if not let:
        outline.derived.pop(name.text, None)
    return True


def _declare(outline: Outline, name: Node, declaration: Declaration, report: FaultReport) -> None:
    earlier = outline.parameters.get(name.text)
    kind = declaration.type or (earlier.type if earlier and declaration.formula else None)
    if kind is None:
        if name.layer <= outline.top:
            report.add(f"'{name.text}' has no type", name, FORMS["parameters"])
        elif name.text in outline.lets:
            report.add(f"'{name.text}' is a `let`, which has no formula", name, "Change a parameter that it uses.")
        elif name.text not in report.lost:
            report.add(f"there is no parameter named '{name.text}'", name, nearest(name.text, outline.parameters))
        report.lost.add(name.text)
    elif _claim(outline, name, report, for_parameter=True):
        if earlier and earlier.formula and outline.top < earlier.name.layer < name.layer:
            report.notes.append(
                f"{name.text} is given two formulas, and the later replaces `{earlier.formula.written}`. To have both, "
                "join them with + in one formula."
            )
        if earlier and name.layer > outline.top:
            outline.released.update(earlier.type.mentions())
        implied = bool(earlier and earlier.implied and not declaration.type)
        outline.parameters[name.text] = Declared(name, kind, declaration.formula, implied)


def _add_derived(outline: Outline, equation: Equation, report: FaultReport) -> None:
    name = equation.left
    earlier = outline.derived.get(name.text)
    if name.kind != "name":
        report.add("a derived quantity needs a plain name", name, FORMS["derived"])
    elif outline.removes(equation.right):
        if earlier is None or earlier.left.layer == name.layer:
            remedy = nearest(name.text, outline.derived) if earlier is None else "Delete both lines."
            report.add(f"there is no inherited derived quantity '{name.text}' to remove", name, remedy)
        else:
            del outline.derived[name.text]
            outline.removed[name.text] = name.layer
    elif name.text in outline.parameters:
        report.add(f"'{name.text}' is already a parameter", name, "Parameters are always reported. Use another name.")
    elif name.text in (*outline.lets, INCLUSION, "detected") and not equation.right.is_name(name.text):
        remedy = f"Use another name; or write `{name.text} = {name.text}` to report it."
        report.add(f"'{name.text}' already means something else", name, remedy)
    elif not _twice(name, earlier.left if earlier else None, report) and _usable(name, RESERVED, report):
        outline.derived[name.text] = equation
