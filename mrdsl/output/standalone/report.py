"""The function `report` of a standalone file, and the labels of its rows."""

from collections.abc import Collection
from typing import NamedTuple

from mrdsl.emit.python import comment
from mrdsl.language.ir.expressions import Param, Quantity, show
from mrdsl.output.standalone.blocks import safe
from mrdsl.output.standalone.derived import Unwritten, Value, Writer, labels_code, levels_of, parts_reported
from mrdsl.output.standalone.parameters import animal_arguments
from mrdsl.output.standalone.plan import Script, beside, cited, dictionary, function


class Report(NamedTuple):
    code: str
    labels: str
    names: list[str]
    left_out: list[str]  # the derived quantities that have no plain form


def write_report(plan: Script, without: Collection[str]) -> Report:
    writer, rows, body, left_out = Writer(plan), {}, [], []
    for name in plan.layout.designs:
        if (table := writer.table(Param(name)).reported()).valid.any():
            rows[name] = writer.flat(writer.parameter(name), table), table
    for name, part, table in parts_reported(plan, writer):
        rows[safe(f"{name}.{part}")] = writer.flat(writer.part(name, part), table), table
    for derived in plan.layout.graph.derived:
        try:
            if derived.name in without:
                raise Unwritten
            table, own = writer.table(Quantity(derived.name)), plan.name("derived", derived.name)
            value = writer.aligned(writer.value(derived.expr), levels_of(table), whole=True)
        except (Unwritten, ValueError, KeyError):
            left_out.append(derived.name)
            body.append(comment(f"Left out, for want of a plain form: {derived.name} = {show(derived.expr)}"))
            continue
        line = derived.span.text.partition(" #")[0]
        body += beside(
            f"{own} = {value.code}",
            cited(derived.span, f"{derived.name} = {show(derived.expr)}" if "{" in line or ";" in line else None),
        )
        writer.written[derived.name] = Value(own, value.levels)
        rows[derived.name] = writer.flat(writer.written[derived.name], table), table
    typical = "".join(f", {name}={mean}" for name, mean in animal_arguments(plan).items())
    head = [f"v = parameters(free{typical})" + ("  # of a typical animal" if typical else "")] * (plan.v == "v")
    head += ["model = matrices(free)"] * any("*model" in line for line in body)
    result = dictionary("return", ((name, code) for name, (code, _) in rows.items()))
    sized = plan.enters or plan.layout.counting is not None
    words = "The parameters and derived quantities." + (" Counts are expectations, given `size`." if sized else "")
    code = function(f"report(free{', size' if sized else ''})", words, [*head, *body, *result])
    labels = dictionary("LABELS =", ((name, labels_code(table)) for name, (_, table) in rows.items()))
    return Report(code, "\n".join(labels), list(rows), left_out)
