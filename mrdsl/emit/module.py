"""The module that a backend runs. Backends differ in its head and in its likelihood, which they write themselves."""

import hashlib
import json
import linecache
from collections.abc import Iterator, Sequence
from types import ModuleType

from mrdsl.emit.python import DerivedPrinter, WeightPrinter, comment, text
from mrdsl.errors import Span
from mrdsl.language.ir.expressions import show
from mrdsl.language.ir.graph import Arrival, Edge, Graph, Sighting
from mrdsl.language.ir.sites import WEIGHTS, Site, sites
from mrdsl.language.syntax.source import Source

FORMAT = 1
_EDITING = """\
# You may edit the arithmetic in `parameters`, `weights` and `derived`, on the parameters that they have.
# A new parameter, state or edge needs a change to the spec, and a new compile: do not edit SOURCE below.
# For a program that is all your own, compile with DATA and --standalone."""
_LINKS = {"probability": "fn.logistic({})", "positive": "fn.exp({})", "real": "{}", "indicator": "{}"}


def write_module(graph: Graph, source: Source, backend: str, head: str, likelihood: str) -> str:
    """`head` imports `fn`, the backend's functions; `likelihood` defines what is built on `weights`."""
    own = sites(graph)
    parts = [
        head.strip().replace("\n\n", f"\n\n{_EDITING}\n\n", 1)
        + "\nfrom mrdsl.emit.running import SiteValues, Source, SpecFile\n\n"
        + f"FORMAT = {FORMAT}",
        *map("\n".join, (_parameters(graph, own), _weights(own), _inclusion(own))),
        likelihood.strip(),
        "\n".join(_derived(graph)),
        "\n".join([*_source(source), f'SOURCE_DIGEST = "{source_digest(source)}"']),
        'if __name__ == "__main__":\n    from mrdsl.cli.fit import run_module\n\n'
        f"    raise SystemExit(run_module(globals(), {text(backend)}))",
    ]
    return "\n\n\n".join(parts) + "\n"


def source_digest(source: Source) -> str:
    """Of the text alone, by which a module knows that its spec is the one that it was written from."""
    said = [[file.text for file in source.files], source.changes, source.priors]
    return hashlib.blake2b(json.dumps(said).encode(), digest_size=8).hexdigest()


def write_derived(graph: Graph) -> str:
    return "\n".join(_derived(graph)) + "\n"


def load_module(code: str, **given: object) -> ModuleType:
    """`given` are names that the code finds already defined."""
    name = f"mrdsl_model_{hashlib.blake2b(code.encode(), digest_size=16).hexdigest()}"
    module, file = ModuleType(name), f"<{name}>"
    linecache.cache[file] = (len(code), None, code.splitlines(keepends=True), file)
    module.__dict__.update(given)
    exec(compile(code, file, "exec"), module.__dict__)
    return module


def _cited(span: Span, words: str | None = None) -> str:
    file = span.file.replace("\\", "/").rpartition("/")[2]
    return "    " + comment(f"{file}:{span.line}: {span.text if words is None else words}")


def _at(index: int, among: str = "v, frame") -> str:
    return f"    at = SiteValues({among}, {index}, fn.take)"


def _parameters(graph: Graph, own: Sequence[Site]) -> Iterator[str]:
    yield "def parameters(theta, frame):"
    yield '    """Each parameter on its natural scale, over (profile, occasion, edge) as far as it varies."""'
    yield "    v = {}"
    if any(parameter.shared for parameter in graph.parameters):
        yield "    wide = v if frame.wider is None else parameters(theta, frame.wider)  # for all the data's animals"
    code = WeightPrinter()
    for parameter in graph.parameters:
        name, mine = text(parameter.name), [(i, s) for i, s in enumerate(own) if s.owner == parameter.name]
        yield ""
        yield _cited(parameter.span)
        eta = f"fn.predictor(theta, frame, {name})"
        for index, site in (pair for pair in mine if pair[1].kind != "tie"):
            yield _at(index, "wide, frame.everywhere") if parameter.shared else _at(index)
            yield f"    {site.kind} = {code(site.expr)}"
        if parameter.shared:
            yield f"    low, high = fn.tightest(low, high, frame, {name})"
        if parameter.type == "between":
            yield f"    v[{name}] = low + (high - low) * fn.logistic({eta})"
        elif parameter.type == "simplex":
            yield f"    v[{name}] = fn.simplex({eta}, frame, {name})"
        elif parameter.link != "logit":
            yield f"    v[{name}] = fn.from_{parameter.link}({eta})"
        else:
            yield f"    v[{name}] = {_LINKS[parameter.type].format(eta)}"
        constraints = [c for c in graph.constraints if c.target.name == parameter.name]
        for constraint in constraints:
            yield _cited(constraint.span, f"{show(constraint.target)} = {show(constraint.value)}")
        if constraints:
            yield f"    v[{name}] = fn.with_fixed(v[{name}], frame, {name})"
        for index, site in (pair for pair in mine if pair[1].kind == "tie"):
            yield from (
                _at(index),
                f"    v[{name}] = fn.with_tied(v[{name}], {code(site.expr)}, frame, {name}, {index})",
            )
    yield "    return v"


def _edge(edge: Arrival | Edge | Sighting) -> str:
    if isinstance(edge, Arrival):
        return f"enter {edge.state}" + (f" when first seen as {edge.code}" if edge.code else "")
    if isinstance(edge, Edge):
        return f"{edge.source} -> {edge.target}"
    return f"{edge.source} seen as {edge.code}" + (f" then {edge.target}" if edge.target != edge.source else "")


def _weights(own: Sequence[Site]) -> Iterator[str]:
    yield "def weights(v, frame):"
    yield '    """The weights that the spec writes. `rest`, staying put and going unseen take what these leave over."""'
    yield "    w = []"
    for index, site in enumerate(own):
        if site.kind in WEIGHTS:
            yield ""
            yield from (_cited(edge.span, _edge(edge)) for edge in site.edges)
            code = WeightPrinter()(site.complement or site.expr)
            yield from (_at(index), f"    w.append({code})" + "  # the weight is 1 minus this" * bool(site.complement))
    yield "    return w"


def _inclusion(own: Sequence[Site]) -> Iterator[str]:
    yield "def inclusion(v, frame):"
    yield '    """What scales the weights of entry: the chance that a member of a superpopulation\'s pool is real."""'
    for index, site in enumerate(own):
        if site.kind == "inclusion":
            yield from (_cited(site.span), _at(index), f"    return {WeightPrinter()(site.expr)}")
            return
    yield "    return 1.0"


def _derived(graph: Graph) -> Iterator[str]:
    yield "def derived(q):"
    yield '    """Each derived quantity in turn, as a table with named axes."""'
    if not graph.derived:
        yield "    yield from ()"
        return
    yield "    d = {}"
    code = DerivedPrinter({derived.name: derived.expr for derived in graph.derived})
    for derived in graph.derived:
        name = text(derived.name)
        yield from (
            "",
            _cited(derived.span),
            f"    d[{name}] = {code.table(derived.expr)}",
            f"    yield {name}, d[{name}]",
        )


def _source(source: Source) -> Iterator[str]:
    yield "# The spec. With the data it gives `frame` and `block`: the cells, the design matrices and the histories."
    yield from ("SOURCE = Source(", "    files=(")
    for file in source.files:
        yield from ("        SpecFile(", f"            {text(file.name)},")
        lines = [f"            {text(line)}" for line in file.text.splitlines(keepends=True) or [""]]
        yield from (*lines[:-1], lines[-1] + ",", "        ),")
    yield from ("    ),", f"    changes={source.changes!r},", f"    priors={source.priors!r},", ")")
