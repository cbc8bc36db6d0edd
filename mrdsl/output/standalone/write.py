"""A standalone file and its data. Before they are given out, the same model in NumPy must give mrdsl's numbers."""

from importlib import metadata, resources
from typing import Any, NamedTuple

import jinja2
import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.centre import near_central
from mrdsl.bind.derive.listing import list_rows
from mrdsl.bind.parameters.theta import Role
from mrdsl.bind.problem import Problem
from mrdsl.emit.module import load_module
from mrdsl.emit.python import comment
from mrdsl.errors import Fault, MrdslError, listing
from mrdsl.inference.checked import CheckedSpec
from mrdsl.inference.simulation.chances import expected_rows, log_probabilities
from mrdsl.inference.simulation.truth import Truth
from mrdsl.language.ir.derived import behind
from mrdsl.language.ir.expressions import Tally
from mrdsl.output.standalone import blocks, matrices, sheet
from mrdsl.output.standalone.parameters import write_parameters
from mrdsl.output.standalone.plan import Script, unwritable
from mrdsl.output.standalone.report import write_report
from mrdsl.output.standalone.tidying import without_unused

BACKENDS = ("jax", "pymc")
_MOST_OCCASIONS = 150  # The forward pass is not rescaled.
_MOST_NUMBERS = 50_000_000  # in one of its matrices


class Standalone(NamedTuple):
    code: str
    data: str  # as CSV
    warnings: list[str]
    plan: Script


def standalone(model: CheckedSpec, problem: Problem, backend: str, data_file: str) -> Standalone:
    if backend not in BACKENDS:
        raise MrdslError(
            Fault(f"there is no standalone file for '{backend}'", None, f"Choose {' or '.join(BACKENDS)}.")
        )
    problem = problem.refined() or problem  # The file cannot refine its nodes as a fit does.
    _check_scope(problem, backend)
    left_out = _checked(model, problem)
    plan = Script(problem, backend)
    code, _ = _render(model, plan, data_file, left_out)
    warnings = [f"The file leaves out {listing(left_out)}, for want of a plain form."] if left_out else []
    return Standalone(code, sheet.csv(plan), [*problem.notes, *warnings, *_limits(plan)], plan)


def free_values(plan: Script, theta: Floats) -> dict[str, Floats]:
    """What the file calls `free`, at a value of theta."""
    drawn = blocks.unmixed(plan.layout, theta)
    return {block.name: np.asarray(block.at(drawn)) for block in blocks.find_blocks(plan)}


def _check_scope(problem: Problem, backend: str) -> None:
    layout, graph = problem.layout, problem.layout.graph
    for share in layout.skeleton.needs.shares:
        raise unwritable("flocks, as share(...) makes", share.span)
    for name, design in layout.designs.items():
        span = graph.parameter(name).span
        if graph.parameter(name).type == "indicator" and design.places.size:
            raise unwritable(f"the indicator {name}", span, f'Fix it, as in --set "{name} = 1".')
        for term in (random.term for random in design.random):
            if term.slope or term.bond:
                raise unwritable(f"the random effect {term}", span)
            if not term.of_animal and backend == "jax":
                raise unwritable(f"{term} for maximum likelihood", span, "Use --backend pymc.")
        if graph.parameter(name).link == "log":
            raise unwritable(f"the log link of {name}", span)
    for prior in graph.size_priors if backend == "pymc" else ():
        raise unwritable("a prior on the number ever present", prior.span)
    if layout.occasions > _MOST_OCCASIONS:
        raise unwritable(f"more than {_MOST_OCCASIONS} occasions", None)
    states, rows = len(layout.skeleton.structure.states), len(problem.histories.counts) * len(problem.nodes[1])
    if rows * layout.occasions * states**2 * len(graph.codes) > _MOST_NUMBERS:
        raise unwritable(f"{states} states with {rows:,} rows, since it gives each row whole matrices", None)


def _limits(plan: Script) -> list[str]:
    """Where the file's numbers are not those of `mrdsl fit`."""
    graph, limits = plan.layout.graph, []
    seen = [
        d.name for d in graph.derived if any(isinstance(n, Tally) and n.kind == "seen" for n in behind(d.expr, graph))
    ]
    if seen:
        limits.append(f"The spread that the file gives for {listing(seen)} leaves out that of the numbers seen.")
    if graph.accounts.censoring and plan.backend == "jax":
        limits.append(f"The file's -2lnL includes the part of {graph.accounts.censoring}, which mrdsl fit leaves out.")
    return limits


def _checked(model: CheckedSpec, problem: Problem) -> list[str]:
    """Raises unless the chance of each history is right. Gives the derived quantities that cannot be written."""
    plan, layout = Script(problem, ""), problem.layout
    theta = near_central(problem, np.random.default_rng(0).uniform(-0.5, 0.5, len(layout.roles)))
    truth, free, left_out = Truth(layout, theta), free_values(plan, theta), list[str]()
    rows, expected = list_rows(problem, model.derive), expected_rows(problem, Truth(layout, theta), model.derive)
    while True:
        code, left_out = _render(model, plan, "", left_out)
        file = load_module(code, table=sheet.table(plan))
        with np.errstate(all="ignore"):
            logs = np.log(file.chance_of_history(*file.matrices(free)))[:: len(problem.nodes[1])]
            values = file.report(free, *file.sizes(free)[:1]) if hasattr(file, "sizes") else file.report(free)
        wrong = [
            name
            for name, value in values.items()
            if not _agree(value, [x for row, x in zip(rows, expected, strict=True) if blocks.safe(row.name) == name])
        ]
        if not _agree(logs, log_probabilities(problem, truth, problem.histories)):
            wrong = [name for name in wrong if name in layout.designs] or ["the likelihood"]
        if others := [name for name in wrong if name not in [own.name for own in layout.graph.derived]]:
            raise unwritable(f"this model: the plain form of {listing(others)} does not give mrdsl's numbers", None)
        if not wrong:
            return left_out
        left_out += wrong[:1]


def _agree(found: Any, wanted: Any) -> bool:
    return np.size(found) == np.size(wanted) and np.allclose(np.ravel(found), wanted, 1e-9, 1e-10, equal_nan=True)


def _render(model: CheckedSpec, plan: Script, data_file: str, without: list[str]) -> tuple[str, list[str]]:
    layout, own = plan.layout, blocks.find_blocks(plan)
    for name in layout.designs:  # Parameters have the first claim to their names.
        plan.name("parameter", name)
    designs, parameters = write_parameters(plan, own)
    report = write_report(plan, without)
    changes = "".join(f"; {change}" for change in (*model.source.changes, *model.source.priors))
    data, version = plan.problem.data.source.replace("\\", "/").rpartition("/")[2], metadata.version("mrdsl")
    origin = [f"Model: {model.name}{changes}. Data: {data}. Written by mrdsl {version}."]
    template = (resources.files(__package__) / "model.py.jinja").read_text(encoding="utf-8")
    code = jinja2.Template(template, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined).render(
        origin="\n".join(map(comment, [*origin, *_limits(plan)])),
        constants="\n".join(sheet.constants(plan)),
        data="\n".join(sheet.reading(plan, data_file)),
        pool=sheet.pool(plan),
        designs=designs,
        parameters=parameters,
        matrices=matrices.functions(plan),
        report=report.code,
        row_labels=report.labels,
        links=blocks.links(plan, own) if plan.backend == "jax" else "",
        priors=blocks.priors(plan, own) if plan.backend == "pymc" else "",
        starts=any(blocks.starts(plan, own)),
        derives=bool({*report.names} - {block.name for block in own}),
        backend=plan.backend,
        xp=plan.xp,
        enters=plan.enters,
        moves=plan.moves,
        then=plan.then,
        likelihood=layout.likelihood,
        constant=bool(plan.problem.constant),
        mix=layout.graph.entry.arrivals[0].code is None,
        counted=layout.counting is not None,
        missed=bool(layout.places(Role.UNSEEN).size),
        has_sessions=plan.time.has_sessions,
        sessions=plan.time.sessions,
        grouped=plan.grouped,
        groups=layout.group_count,
        losses=bool(plan.problem.histories.lost.any()),
        nodes=len(plan.problem.nodes[1]) > 1,
    )
    wanted = () if plan.backend else ("chance_of_history", "matrices", "report", "sizes")
    return without_unused(code, wanted), report.left_out
