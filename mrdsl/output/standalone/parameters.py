"""From the free values to each parameter's array: design matrices, links, bounds and constraints."""

import re
from collections.abc import Iterator

import numpy as np

from mrdsl.arrays import Bools, Floats, Ints
from mrdsl.bind.parameters.cells import formula_axes
from mrdsl.bind.priors import resolve_priors
from mrdsl.emit.python import comment, text
from mrdsl.errors import listing
from mrdsl.language.ir.evaluate import constant_bounds, has_moving_bounds
from mrdsl.language.ir.expressions import show
from mrdsl.language.ir.sites import Site, leaves
from mrdsl.output.show.tables import formula_text, type_text
from mrdsl.output.standalone.blocks import FreeValues, natural_code, places_of, safe
from mrdsl.output.standalone.expressions import OverCells, axis_name, by_animal, grid_cells, spread
from mrdsl.output.standalone.plan import Script, assigned, beside, cited, function, nested, number, unwritable
from mrdsl.output.standalone.sheet import column_name


def animal_arguments(plan: Script) -> dict[str, str]:
    """What `parameters` reads of the animals, and code for its value in a typical one."""
    profiles, means = plan.problem.profiles, plan.layout.classes.numbers
    numbers = {
        column_name(plan, n): f"np.array({nested(means[n][:1])})" for n in profiles.numbers if n not in profiles.classes
    }
    return numbers | ({"deviate": "np.zeros(1)"} if plan.layout.skeleton.needs.varying_by_animal else {})


def write_parameters(plan: Script, blocks: list[FreeValues]) -> tuple[str, str]:
    """The arrays that stand at the top level, and the function."""
    writers = [_Parameter(plan, name, blocks) for name in plan.layout.designs]
    body = ["v = {}"]
    for writer in writers:
        body += [*[""] * (len(writer.lines) > 1), *writer.lines]
    arguments = "".join(f", {name}={name}" for name in animal_arguments(plan))
    words = "Each parameter, as an array over its axes"
    words += "; and first over the rows, if it differs between animals." if arguments else "."
    tables = "\n\n".join(table for writer in writers for table in writer.tables)
    return tables, function(f"parameters(free{arguments})", words, [*body, "return v"])


class _Parameter:
    def __init__(self, plan: Script, name: str, blocks: list[FreeValues]) -> None:
        layout = plan.layout
        self.plan, self.name, self.design, self.xp = plan, name, layout.designs[name], plan.xp
        self.cells, self.rules = layout.skeleton.cells[name], layout.skeleton.rules[name]
        self.parameter, self.own = self.cells.parameter, plan.name("parameter", name)
        self.blocks = {block.variate.part + block.name: block for block in blocks if block.variate.parameter == name}
        self.cell = grid_cells(plan, self.cells)
        self.used: Bools = (self.cell >= 0) & layout.reach.touched[name][self.cell]
        self.estimated: Bools = self.used & self.rules.free[self.cell]
        self.sites = [site for site in layout.skeleton.needs.sites if site.owner == name]
        self.owned = [site for site in layout.skeleton.needs.sites if site.owner]  # by any parameter
        self.tables: list[str] = []
        self.lines = self._written()

    def _written(self) -> list[str]:
        lines = [*self._estimates(), *self._constraints()]
        names = [axis_name(self.plan, axis) for axis in self.cells.axes]
        if any(
            re.search(rf"(?<![\w\"]){name}\b(?!\")", line.partition("  #")[0])
            for name in names
            for line in lines
            if line[0] != "#"
        ):
            lines.insert(0, f"{', '.join(names)}{',' * (len(names) == 1)} = np.indices({self.cell.shape}, sparse=True)")
        by = f", by ({', '.join(self.cells.axes)})" if self.cells.axes else ""
        formula = formula_text(self.parameter.formula)
        kind = "between" if self.parameter.bounds else type_text(self.parameter)
        title = comment(f"{self.name} : {kind}{'' if formula == '1' else f' ~ {formula}'}{by}")
        stored = f"v[{text(self.name)}] = "
        if len(lines) == 1 and " #" not in lines[0]:
            read = any(self.name in leaves(site.expr) or f"{self.name}[" in show(site.expr) for site in self.owned)
            return beside(stored + (lines[0] if read else lines[0].partition(" = ")[2]), title)
        return [title, *lines, stored + self.own]

    def _table(self, suffix: str, array: Floats | Ints, remark: str, rows: list[str] | None = None) -> str:
        name = self.plan.name("constant", (self.name, suffix), f"{self.name}_{suffix}")
        self.tables.append(f"{comment(remark)}\n{assigned(name, array, rows or ())}")
        return name

    def _estimates(self) -> Iterator[str]:
        fixed = [
            block for block in self.blocks.values() if block.variate.part != "z" and block.variate.part[:3] != "sd_"
        ]
        if not self.estimated.any():
            return
        if not self.design.places.size and not self.design.random and not self.parameter.axis:
            raise unwritable(f"a formula with no coefficients, as that of {self.name} is", self.parameter.span)
        on_cells = all(not block.variate.part for block in fixed) and not self.design.random
        yield from self._from_cells(fixed) if on_cells else self._from_formula(fixed)
        if has_moving_bounds(self.parameter):
            yield from self._between()

    def _joined(self, blocks: list[FreeValues], extra: tuple[str, ...] = (), link: bool = False) -> str:
        parts = []
        for block in blocks:
            code, (low, high) = block.code, block.variate.bounds
            if link and block.variate.link == "logit":
                code = (
                    f"logit({code})"
                    if (low, high) == (0, 1)
                    else f"logit(({code} - {number(low)}) / {number(high - low)})"
                )
            elif link and block.variate.link in ("cloglog", "loglog"):
                code = f"{self.xp}.log(-{self.xp}.log({'1 - ' * (block.variate.link == 'cloglog')}{code}))"
            elif link and block.variate.link == "positive":
                code = f"{self.xp}.log({code})"
            parts.append(code if len(block.shape) == 1 else f"{code}.ravel()")
        parts += extra
        return parts[0] if len(parts) == 1 else f"{self.xp}.concatenate([{', '.join(parts)}])"

    def _from_cells(self, blocks: list[FreeValues]) -> Iterator[str]:
        """Each cell takes one of the free values."""
        if len(blocks) == 1 and blocks[0].shape == self.cell.shape == ():
            yield f"{self.own} = {blocks[0].code}"
            return
        index, share = self._in_simplexes(blocks) if self.parameter.axis else (self._among_values(blocks), 1.0)
        count = sum(block.variate.places.size for block in blocks)
        values = self._joined(blocks, ("np.ones(1)",) if (index == count).any() else ())
        if np.array_equal(index.ravel(), np.arange(count)):
            code = values if self.cell.ndim == 1 else f"{values}.reshape({self.cell.shape})"
        else:
            remark = f"Which free value each cell of {self.name} takes, by ({', '.join(self.cells.axes)}). "
            remark += "Tied cells take the same; -1 is fixed, or has no part in any history."
            code = f"{values}[{self._table('cell', index, remark)}]"
        if not np.all(share == 1):
            remark = "Tied cells split their member, and fixed cells leave less."
            code += f" * {self._table('share', np.asarray(share), remark)}"
        yield f"{self.own} = {code}"

    def _place_of_root(self) -> dict[int, int]:
        own = [] if self.design.own_cells is None else self.design.own_cells.tolist()
        return dict(zip(own, self.design.places.tolist(), strict=True))

    def _among_values(self, blocks: list[FreeValues]) -> Ints:
        position = {place: i for i, place in enumerate(np.concatenate([*map(places_of, blocks)]).tolist())}
        place = self._place_of_root()
        by_cell = np.array([position.get(place.get(root, -1), -1) for root in self.rules.root.tolist()])
        return np.where(self.estimated, by_cell[self.cell], -1)

    def _in_simplexes(self, blocks: list[FreeValues]) -> tuple[Ints, Floats]:
        rules, place = self.rules, self._place_of_root()
        simplexes = [tuple(row) for block in blocks for row in block.variate.places.tolist()]
        starts = dict(zip(simplexes, np.cumsum([0, *map(len, simplexes)]).tolist(), strict=False))
        index, share = np.full(len(rules.root), -1), np.ones(len(rules.root))
        live = self.plan.layout.reach.touched[self.name] & rules.free
        for family in np.unique(rules.family[live]):
            cells = np.flatnonzero(live & (rules.family == family))
            members = [place.get(root, -1) for root in rules.root[cells].tolist()]
            order = tuple(sorted(set(members)))
            # A simplex with one member has no free value, and takes a 1 that is put after them all.
            index[cells] = [starts.get(order, sum(map(len, simplexes))) + order.index(own) for own in members]
            left = 1 - np.nansum(rules.fixed[(rules.family == family) & rules.exists])
            share[cells] = [left / members.count(own) for own in members]
        return np.where(self.estimated, index[self.cell], -1), np.where(self.estimated, share[self.cell], 1.0)

    def _from_formula(self, blocks: list[FreeValues]) -> Iterator[str]:
        terms = []
        if blocks:
            yield from self._coefficients(blocks)
            terms = list(self._fixed_terms())
        terms += self._random_terms()
        yield f"eta = {' + '.join(terms)}"
        low, high = constant_bounds(self.parameter) or (0, 1)
        if self.parameter.type == "simplex":
            yield from self._softmax()
        elif self.parameter.type in ("probability", "between"):
            scaled = "" if (low, high) == (0, 1) else f"{number(low)} + {number(high - low)} * "
            yield f"{self.own} = {scaled}{natural_code(self.xp, self.parameter.link, 'eta')}"
        else:
            yield f"{self.own} = {f'{self.xp}.exp(eta)' if self.parameter.type == 'positive' else 'eta'}"

    def _coefficients(self, blocks: list[FreeValues]) -> Iterator[str]:
        design, size = self.design, len(self.design.places)
        drawn = np.eye(size)[:, np.concatenate([*map(places_of, blocks)]) - design.places[0]]
        to_user = design.to_user @ resolve_priors(self.plan.layout).mixing.get(self.name, np.eye(size)) @ drawn
        code = self._joined(blocks, link=True)
        if not np.allclose(to_user, np.eye(size), rtol=0, atol=1e-13):
            remark = (
                f"The free values are for centred and scaled covariates. This gives the coefficients of {self.name}."
            )
            matrix = np.where(abs(to_user) < 1e-14, 0, to_user)
            code = f"{self.xp}.dot({self._table('unscale', matrix, remark, [*map(str, design.coefficients)])}, {code})"
        yield f"v[{text(f'{self.name}.beta')}] = beta = {code}"

    def _fixed_terms(self) -> Iterator[str]:
        design, cell = self.design, self.cell.ravel()
        matrices = design.matrices @ np.linalg.inv(design.to_user)
        # The inverse leaves rounding errors, which 13 digits hide.
        matrices = np.vectorize(lambda x: float(f"{x:.13g}") * (abs(x) > 1e-11))(matrices)
        labels = [self.cells.label(own, self.plan.layout.covariates) if own >= 0 else "none" for own in cell]
        for k, (matrix, factors) in enumerate(zip(matrices, [(), *design.covariates], strict=True)):
            matrix = matrix[cell] * self.estimated.reshape(-1, 1)
            slope = " * ".join(map(show, factors))
            remark = f"The design of {self.name}{f', for its slope on {slope}' if k else ''}. "
            remark += f"Its columns are {listing(design.coefficients, 30)}."
            rows = [
                label if use else f"{label}, not estimated"
                for label, use in zip(labels, self.estimated.flat, strict=True)
            ]
            code = f"{self.xp}.dot({self._table(f'slope_{k}' if k else 'design', matrix, remark, rows)}, beta)"
            code += "" if self.cell.ndim == 1 else f".reshape({self.cell.shape})" if self.cell.ndim else "[0]"
            printer = OverCells(self.plan, Site("look", factors[0], self.parameter.span), self.cells) if k else None
            yield " * ".join([code, *(printer(factor, 3) for factor in factors if printer)])

    def _random_terms(self) -> Iterator[str]:
        applies = self.design.applies[self.cell]
        mask = "" if applies[self.used].all() else f" * np.array({nested(applies)})"
        for random in self.design.random:
            sd = f"free[{text(safe(f'{self.name}.sd_{random.name}'))}]"
            if not random.axes:
                yield f"{sd} * deviate{spread(self.cell.ndim)}{mask}"
                continue
            remark = f"Which effect of {random.name} each cell of {self.name} has."
            table = self._table(f"by_{random.name}", random.effect_of_cell[self.cell], remark)
            yield f"{sd} * free[{text(safe(random.origin.own))}].ravel()[{table}]{mask}"

    def _softmax(self) -> Iterator[str]:
        axis = self.cells.axes.index(str(self.cells.along))
        members = self.estimated | ~self.estimated.any(axis=axis, keepdims=True)
        table = (
            ""
            if members.all()
            else " * " + self._table("members", 1 * members, f"1 for the free cells of {self.name}.")
        )
        yield f"odds = {self.xp}.exp(eta){table}"
        left = 1 - np.nansum(np.where(self.used, self.rules.fixed[self.cell], 0), axis=axis, keepdims=True)
        share = "" if (left == 1).all() else " * " + self._table("share", left, "What the fixed cells leave.")
        yield f"{self.own} = odds / odds.sum(axis={axis - self.cell.ndim}, keepdims=True){share}"

    def _between(self) -> Iterator[str]:
        bounds = [site for site in self.sites if site.kind != "tie"]
        for site in bounds:
            yield f"{site.kind} = {OverCells(self.plan, site, self.cells)(site.expr)}"
        if self.parameter.shared:
            if by_animal(self.plan, self.name) or (self.rules.root != np.arange(len(self.rules.root))).any():
                raise unwritable("a shared parameter with ties, or with numbers of the animal", self.parameter.span)
            own = formula_axes(self.name, self.plan.layout.covariates)
            axes = tuple(i for i, axis in enumerate(self.cells.axes) if axis not in own)
            counted = self.estimated | ~self.estimated.any(axis=axes, keepdims=True)
            mask = self._table("used", 1 * counted, f"1 for the cells whose bounds {self.name} must keep.")
            yield f"low = {self.xp}.where({mask}, low, -np.inf).max(axis={axes}, keepdims=True)  # shared: the tightest"
            yield f"high = {self.xp}.where({mask}, high, np.inf).min(axis={axes}, keepdims=True)"
        yield f"{self.own} = low + (high - low) * {self.own}"

    def _mask(self, chosen: Bools) -> str:
        """Code that is true at these cells, and false at the others that are used."""
        tests, box = [], np.ones(chosen.shape, dtype=bool)
        for axis, name in enumerate(self.cells.axes):
            level = np.indices(chosen.shape)[axis]
            levels = np.unique(level[chosen])
            box &= np.isin(level, levels)
            if len(levels) < len(np.unique(level[self.used])):
                own = [self.plan.edge_index(name, int(each)) for each in levels]
                variable = axis_name(self.plan, name)
                tests.append(
                    f"({variable} == {own[0]})" if len(own) == 1 else f"np.isin({variable}, [{', '.join(own)}])"
                )
        return " & ".join(tests) if tests and (box == chosen)[self.used].all() else f"np.array({nested(chosen)})"

    def _constraints(self) -> Iterator[str]:
        rules, started = self.rules, bool(self.estimated.any())
        fixed, borrowed = rules.fixed[self.cell], rules.borrowed[self.cell]
        changes = [(self.used & (fixed == x), number(x)) for x in np.unique(fixed[self.used]) if x == x]
        for place, site in enumerate(self.plan.layout.skeleton.needs.sites):
            if site in self.sites and (chosen := np.asarray(self.used & (borrowed == place))).any():
                changes.append((chosen, OverCells(self.plan, site, self.cells)(site.expr)))
        for constraint, _ in rules.chosen:
            yield cited(constraint.span, f"{show(constraint.target)} = {show(constraint.value)}")
        for chosen, value in changes or ([] if started else [(self.used, "0.5")]):
            if started:
                value = f"{self.xp}.where({self._mask(chosen)}, {value}, {self.own})"
            elif self.cell.ndim or by_animal(self.plan, self.name):
                value = f"{value} + np.zeros({self.cell.shape})"
            elif not (borrowed >= 0).any():
                value = f"np.float64({value})"
            started = True
            yield f"{self.own} = {value}"
