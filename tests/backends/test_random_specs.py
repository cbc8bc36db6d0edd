"""Random valid specs: both backends equal the enumeration of every state path."""

import math
import random

import numpy as np
import pytest
from building import data_of, evaluated, random_theta
from enumeration import Animal, matches, population_terms, tally
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import mrdsl

T = 4
FORMS = {
    "first_capture": None,
    "mix": None,
    "removal": "removal(pool = n + 40)",
    "dirichlet": "dirichlet(pool = n + 40)",
    "full": "superpopulation",
    "conditional": "superpopulation(likelihood = conditional)",
    "pool": "superpopulation(pool = n + 40)",
}


class Values:
    """Looks a parameter up among a result's rows, by whichever axes it varies over."""

    def __init__(self, rows):
        self.rows = rows

    def __call__(self, name, context=None, **point):
        if context:
            point |= {"time": context.time, "age": min(context.age, 1), **context.animal}
        for label, value in self.rows.items():
            own, _, index = label.rstrip("]").partition("[")
            pairs = [pair.split("=") for pair in index.split(", ") if pair]
            if own == name and all(str(point[axis]) == level for axis, level in pairs):
                return value
        return 0.37  # The model has no such cell, so no history may depend on it.


class RandomModel:
    def __init__(self, form, rng):
        self.form, self.live = (
            form,
            ["a", "b", "c"][: rng.choice([2, 2, 3] if form in ("mix", "dirichlet") else [1, 2, 2])],
        )
        self.intervals = rng.choice([[1, 1, 1], [0.5, 2, 1]])
        terms = ["1", "time", "sex + time", "state", "state:time", "t", "factor(age >= 1)", "sex * state"]
        self.formulas = {"phi": rng.choice(terms), "p": rng.choice(terms), "psi": rng.choice(["state:to", "to + time"])}
        self.moving_first = rng.random() < 0.5
        self.then = {state: rng.choice([state, state, rng.choice(self.live)]) for state in self.live}
        self.uncertain = len(self.live) > 1 and rng.random() < 0.6
        self.dots = rng.choice([(), (), (3,)])

    def text(self):
        live, several = ", ".join(self.live), len(self.live) > 1
        parameters = [f"{name} : probability ~ {self.formulas[name]}" for name in ("phi", "p")]
        parameters += [f"psi : simplex(to) ~ {self.formulas['psi']}"] * several + ["k : probability"] * self.uncertain
        steps = ["transitions survival { live -> dead : 1 - phi ^ dt }"]
        steps += ["transitions movement { live -> live : psi }"] * several
        looks = []
        for state in self.live:
            looks.append(f"{state} -> {state.upper()} : p{' * k' * self.uncertain} then {self.then[state]}")
            looks += [f"{state} -> U : p * (1 - k)"] * self.uncertain
        if self.form == "first_capture":
            entry = "first_capture" + " { A -> a }" * self.uncertain
        elif self.form == "mix":
            entry, parameters = "first_capture { live : pi }", [*parameters, "pi : simplex(state)"]
        elif self.form == "removal":
            entry, parameters = FORMS[self.form] + " { a : gamma }", [*parameters, "gamma : probability ~ time"]
        elif self.form == "dirichlet":
            entry, parameters = (
                FORMS[self.form] + " { live : gamma }",
                [*parameters, "gamma : simplex(state) ~ state:time"],
            )
        else:
            entry, parameters = FORMS[self.form] + " { a : e }", [*parameters, "e : simplex(time)"]
        last = self.live[-1]
        derived = f"count = count(live) ; entered = entered(a) ; arrived = arrived({last}) ; ever = ever({last})"
        return "\n".join(
            [
                f"model random\nstates {{ {live}, dead ; live = {live} }}",
                f"parameters {{ {' ; '.join(parameters)} }}\nentry {entry}",
                *(steps[::-1] if self.moving_first else steps),
                f"observations {{ {' ; '.join(looks)} }}",
                f"derived {{ {derived.replace(' = ', '_ = ')} }}" * bool(FORMS[self.form]),
            ]
        )

    def animal(self, value):
        def survive(state, at):
            return (
                [] if state == "dead" else [("dead", 1 - value("phi", at, state=state) ** self.intervals[at.time - 1])]
            )

        def move(state, at):
            others = [to for to in self.live if to != state != "dead"]
            return [(to, value("psi", at, state=state, to=to)) for to in others]

        def look(state, at):
            if state == "dead":
                return []
            p, sure = value("p", at, state=state), value("k") if self.uncertain else 1
            return [((state.upper(), self.then[state]), p * sure), (("U", state), p * (1 - sure))]

        return Animal(T, [move, survive] if self.moving_first else [survive, move], look)

    def entering(self, value, sex):
        """The unconditional chance of each (occasion, state)."""
        if self.form not in ("removal", "dirichlet"):
            real = value("inclusion", sex=sex) if self.form == "pool" else 1
            return {(t, "a"): real * value("e", time=t) for t in range(1, T + 1)}
        chances, outside = {}, 1.0
        for t in range(1, T + 1):
            now = {s: value("gamma", time=t, state=s) for s in (self.live if self.form == "dirichlet" else "a")}
            chances |= {(t, state): outside * gamma for state, gamma in now.items()}
            outside *= 1 - sum(now.values())
        return chances

    def released(self, value, sex, time, code):
        """The paths of an animal first seen then, weighted by the chance of that code where it is modelled."""
        animal, starts = self.animal(value), [(self.then.get(code.lower()), 1.0)]
        if self.form == "mix":
            sure = value("k") if self.uncertain else 1
            starts = [(s, value("pi", state=s) * (1 - sure)) for s in self.live]
            if code != "U":
                starts = [(self.then[code.lower()], value("pi", state=code.lower()) * sure)]
        for state, share in starts:
            for path in animal.paths(time, state, {"sex": sex}, self.dots, code):
                yield path._replace(chance=path.chance * share)

    def real_paths(self, value, sex):
        entering = self.entering(value, sex)
        real, animal = sum(entering.values()), self.animal(value)
        paths = [(share, path) for at, share in entering.items() for path in animal.paths(*at, {"sex": sex}, self.dots)]
        return real, [path._replace(chance=path.chance * share / real) for share, path in paths]

    def some_rows(self, rng, sex):
        value = Values({})
        if FORMS[self.form]:
            histories = {path.codes for path in self.real_paths(value, sex)[1] if path.codes.strip("0.")}
        else:
            codes = [state.upper() for state in self.live] + ["U"] * (self.uncertain and self.form == "mix")
            histories = {p.codes for t in (1, 2) for code in codes for p in self.released(value, sex, t, code)}
        histories = ["".join("." if t in self.dots else c for t, c in enumerate(h, 1)) for h in sorted(histories)]
        return [(history, rng.choice([1, 2, 5, 5, -2])) for history in rng.choices(histories, k=14)]


def expected_by_enumeration(spec, value, rows, sex):
    """The log-likelihood of one group, and its expected counts."""
    if not FORMS[spec.form]:
        total = 0
        for history, count in rows:
            first = len(history) - len(history.lstrip("0."))
            paths = spec.released(value, sex, first + 1, history[first])
            total += abs(count) * math.log(sum(path.chance for path in paths if matches(path, history, count < 0)))
        return total, {}
    real, paths = spec.real_paths(value, sex)

    def chance_of(history, lost):
        return sum(path.chance for path in paths if matches(path, history, lost))

    n, never = sum(abs(count) for _, count in rows), chance_of("0" * T, False)
    form, unseen = spec.form if spec.form in ("full", "conditional") else "pool", value("entry.unseen", sex=sex)
    size, counts = n + unseen if form == "full" else n / (1 - never), {}
    for kind, states in {"count": spec.live, "entered": "a", "arrived": spec.live[-1:], "ever": spec.live[-1:]}.items():
        counts[kind] = size * sum(path.chance * np.array(tally(path, kind, tuple(states))) for path in paths)
        for history, count in (row for row in rows if row[1] < 0):
            for path in (path for path in paths if matches(path, history, True)):
                whole, before = (tally(path, kind, tuple(states), until) for until in (T, len(history.rstrip("0."))))
                counts[kind] += count * path.chance / chance_of(history, True) * (np.array(whole) * 1.0 - before)
    return population_terms(form, rows, chance_of, never, unseen, n + 40, real), counts


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=2, phases=[Phase.generate])
@given(seed=st.integers(0, 10**6))
def test_backends_equal_the_enumeration(form, seed):
    check_random_spec(form, seed)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(8))
def test_backends_equal_the_enumeration_on_more_specs(form, seed):
    check_random_spec(form, seed)


def check_random_spec(form, seed):
    rng = random.Random(f"{form}{seed}")
    spec = RandomModel(form, rng)
    model = mrdsl.parse(spec.text())
    groups = {sex: spec.some_rows(rng, sex) for sex in ("FM" if "sex" in spec.text() else "F")}
    sexes = [sex for sex, rows in groups.items() for _ in rows]
    problem = model.bind(data_of(model, [row for rows in groups.values() for row in rows], spec.intervals, sex=sexes))
    for backend in ("jax", "pymc"):
        log_likelihood, rows = evaluated(model, problem, backend, random_theta(problem, seed))
        value, total = Values(rows), 0
        for sex, own in groups.items():
            part, counts = expected_by_enumeration(spec, value, own, sex)
            total += part
            for kind, expected in counts.items():
                found = [value(f"{kind}_", sex=sex, time=t + 1) for t in range(len(expected))]
                np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9, err_msg=f"{kind}\n{spec.text()}")
        assert log_likelihood == pytest.approx(total, rel=1e-10), spec.text()
