"""Random specs and data in which the features of the language meet."""

import random

import pandas as pd

import mrdsl

ENTRIES = {
    "first_capture": "first_capture",
    "doubt": "first_capture",
    "mix": "first_capture",
    "removal": "removal(pool = n + 40{by})",
    "dirichlet": "dirichlet(pool = 2 * n{by})",
    "full": "superpopulation(likelihood = full{by})",
    "conditional": "superpopulation(likelihood = conditional{by})",
    "pool": "superpopulation(pool = n + 40{by})",
    "sticks": "superpopulation(pool = 70{by})",
    "growth": "superpopulation(likelihood = conditional, weights = relative{by})",
    "robust": "first_capture",
}
FACTORS = ["time", "sex", "site", "state", "sex:time", "sex * site", "factor(age >= 1)", "factor(min(age, 2))", "flood"]
SLOPES = ["t", "rain", "sex:t", "age", "I(t ^ 2)", "rain:state", "dt"]
OF_ANIMALS = ["w", "mass", "w:sex", "log(w)", "w:time", "I(w * rain)", "mass + w"]


class Meeting:
    """`text` is the spec. `data()` reads random histories, some of which the model cannot produce."""

    def __init__(self, form, seed):
        self.rng = rng = random.Random(f"{form}{seed}")
        # Later features draw from a stream of their own, so that a seed keeps the rest of its spec.
        self.later, self.shares = random.Random(f"later{form}{seed}"), False
        self.form, self.occasions = form, rng.choice([3, 4, 4, 5])
        # With sessions, `occasions` is their number.
        self.sessions = None
        if form == "robust" or self.maybe(0.4):
            self.occasions = rng.choice([3, 3, 4])
            self.sessions = [*rng.choices([1, 2, 2, 3], k=self.occasions - 1), 3]
            rng.shuffle(self.sessions)
        self.enters = ENTRIES[form] != "first_capture"
        self.live = ["a", "b", "c"][: rng.choice([2, 2, 3] if form in ("doubt", "mix", "dirichlet") else [1, 1, 2, 3])]
        self.several = len(self.live) > 1
        self.uncertain = form == "doubt" or (self.several and rng.random() < 0.4 and form != "robust")
        self.full = form == "robust" and self.maybe(0.5)
        self.numbers = (not self.enters or form in ("conditional", "growth")) and rng.random() < 0.5
        self.parameters = {"phi": f"probability ~ {self.formula()}", "p": f"probability ~ {self.formula()}"}
        self.with_r_formulas(random.Random(f"formulas{form}{seed}"))
        blocks = [self.entry(), *self.transitions(), self.observations()]
        declared = " ; ".join(f"{name} : {kind}" for name, kind in self.parameters.items())
        blocks += [f"parameters {{ {declared} }}", self.constraints(), self.priors(), self.derived()]
        live = ", ".join(self.live)
        blocks += ["needs sessions"] * (form == "robust")
        blocks += ["likelihood { constants = none }"] * (form == "full" and self.maybe(0.5))
        self.text = "\n".join([f"model random\nstates {{ {live}, dead ; live = {live} }}", *filter(None, blocks)])

    def maybe(self, chance):
        return self.rng.random() < chance

    def formula(self):
        rng, slopes = self.rng, SLOPES + OF_ANIMALS * self.numbers
        factors = FACTORS + ["cohort"] * (not self.enters) + ["session", "sex:session"] * bool(self.sessions)
        terms = rng.sample(factors, rng.choice([0, 1, 1, 2]))
        terms += rng.sample(slopes, rng.choice([0, 0, 1, 1, 2]))
        terms += [rng.choice(["(1 | time)", "(1 | site)", "(1 | id)"])] * self.maybe(0.12)
        return "0 + " * (bool(terms) and "|" not in terms[0] and self.maybe(0.1)) + (" + ".join(terms) or "1")

    def with_r_formulas(self, rng):
        """Bases, classes, links, and random effects beyond the plain intercept."""
        curves = ["poly(t, 1)", "scale(rain)", "cut(t, 2.5)", "ns(rain, 1)", "sex / t", "(sex + site + flood) ^ 2"]
        curves += self.numbers * ["poly(w, 2)", "bs(mass, df = 4)", "ns(w, df = 2):sex", "cut(w, 9.5, 12)", "scale(w)"]
        effects = ["(1 | sex:time)", "(1 | sex / site)", "(scale(t) | site)", "(0 + rain | id)", "(t || sex)"]
        effects += self.numbers * ["(scale(w) | site)", "(0 + mass | time)", "(0 + scale(w) | id)"]
        plain = not any("|" in kind for kind in self.parameters.values())
        for name in ("phi", "p"):
            self.parameters[name] += f" + {rng.choice(curves)}" * (rng.random() < 0.25)
            if rng.random() < 0.15 and not self.parameters[name].startswith("probability ~ 0"):
                link = rng.choice(["cloglog", "loglog", "log"] if plain else ["cloglog", "loglog"])
                self.parameters[name] = self.parameters[name].replace("probability", f"probability(link = {link})")
        if plain and "log)" not in "".join(self.parameters.values()) and rng.random() < 0.3:
            group = rng.choice(["session" if self.sessions else "time", "site", "id"])
            both = f"{rng.choice(['shared', 'correlated'])}(1 | {group})"
            for name, term in rng.choice([[("phi", both), ("p", both)], [("phi", rng.choice(effects))]]):
                self.parameters[name] += f" + {term}"

    def entry(self):
        rng, lines = self.rng, ""
        if self.form == "doubt":
            self.parameters["pi"] = f"probability ~ {rng.choice(['1', 'time', 'sex'])}"
            lines = "U -> a : pi ; U -> b : rest"
        elif self.form == "mix":
            self.parameters["pi"] = f"simplex(state) ~ {rng.choice(['state', 'state:time', 'state:sex'])}"
            lines = "live : pi"
        elif self.form == "removal":
            self.parameters["gamma"] = f"probability ~ {rng.choice(['time', 'sex + t', 'rain', '1'])}"
            lines = rng.choice(["a : gamma", "a : 1 - (1 - gamma) ^ dt"])
        elif self.form == "dirichlet":
            self.parameters["gamma"] = f"simplex(state) ~ {rng.choice(['state:time', 'state + sex', 'state'])}"
            lines = "live : gamma"
        elif self.form == "sticks":
            self.parameters["e"] = f"probability ~ {rng.choice(['time', 'sex', 't'])}"
            lines = "a : stick_breaking(e)"
        elif self.form == "growth":
            self.parameters["f"] = f"positive ~ {rng.choice(['1', 'time', 'sex + t', 'rain', 'dt'])}"
            lines = "a : (t == 1) + product_before((0.7 + f) ^ dt) * previous(f * dt)"
        elif self.form == "robust":
            header = f"likelihood = {'full' if self.full else 'conditional'}{rng.choice(['', ', by = sex, site'])}"
            return f"entry first_capture({header})"
        elif self.enters:
            self.parameters["e"] = f"simplex(time) ~ {rng.choice(['time', 'time:sex', 't', '1', 'rain'])}"
            lines = "a : e"
        elif self.uncertain:
            lines = "U -> a"
        by = rng.choice(["", "", ", by = sex, site"])
        return f"entry {ENTRIES[self.form].format(by=by)}" + f" {{ {lines} }}" * bool(lines)

    def transitions(self):
        dying = [
            "1 - phi ^ dt",
            "1 - phi ^ dt",
            "1 - phi",
            '1 - phi * (1 - 0.2 * (sex == "M"))',
            "(1 - phi) / (1 + age)",
        ]
        steps = [f"transitions survival {{ live -> dead : {self.rng.choice(dying)} }}"]
        if self.several:
            formulas = ["state:to", "to + time", "state:to:sex", "to + to:rain", *["to + to:w"] * self.numbers]
            self.parameters["psi"] = f"simplex(to) ~ {self.rng.choice(formulas)}"
            steps.append("transitions movement { live -> live : psi }")
        return self.rng.sample(steps, len(steps))

    def observations(self):
        lines = []
        if self.uncertain:
            self.parameters["k"] = self.rng.choice(["probability", "probability ~ state", "between(0.2, 0.9) ~ sex"])
            self.shares = "|" not in self.parameters["p"] and self.later.random() < 0.3
            if self.shares:
                self.parameters["k"] = f"between(p / 3, 1 - p / 3) ~ {self.later.choice(['1', '1', 'sex', 'state'])}"
        for state in self.live:
            then = state if self.form == "robust" else self.rng.choice([state, state, self.rng.choice(self.live)])
            lines.append(f"{state} -> {state.upper()} : p{' * k' * self.uncertain} then {then}")
            lines += [f"{state} -> U : p * (1 - k)"] * self.uncertain
        alike = "(alike = A + B)" * (self.enters and self.several and self.later.random() < 0.3)
        return f"observations{alike} {{ {' ; '.join(lines)} }}"

    def picks(self):
        """For each axis, two levels."""
        times = self.rng.sample(["2", "last", "last - 1", *map(str, range(2, self.occasions))], 2)
        picks = {"time": times, "sex": self.rng.sample("FM", 2), "site": ["N", "S"], "age": self.rng.sample("01", 2)}
        picks |= {"session": self.rng.sample(["1", "2", "last"], 2)} if self.sessions else {}
        return picks | ({"state": self.rng.sample(self.live, 2)} if self.several else {})

    def constraints(self):
        rng, lines, named = self.rng, [], set()
        for _ in range(rng.choice([0, 0, 1, 2, 3, 4])):
            name, picks = rng.choice(["p", "p", "phi"]), self.picks()
            axes = rng.sample(sorted(picks), rng.choice([1, 1, 2]))
            left, right = (", ".join(f"{axis} = {picks[axis][side]}" for axis in axes) for side in (0, 1))
            others = [f"{name}[{right}]", f"{name}[{right}]", f"{name}[{axes[0]} = {picks[axes[0]][1]}]"]
            if (cells := (name, frozenset(left.split(", ")))) in named:
                continue
            named.add(cells)
            lines.append(f"{name}[{left}] = {rng.choice([round(rng.uniform(0.1, 0.9), 2), 0.5, *others])}")
        if self.several and self.maybe(0.2):
            lines.append(f"psi[state = a, to = b] = {rng.choice([0.3, 0.1])}")
        if "simplex" in self.parameters.get("e", "") and self.maybe(0.3):
            lines.append(rng.choice(["e[time = 2] = 0.1", "e[time = 2] = e[time = 3]", "e[time = last] = 0"]))
        lines += ["k = shared"] * self.shares
        if self.maybe(0.08):
            lines.append("phi[sex = F] = p")
        return f"constraints {{ {' ; '.join(lines)} }}" * bool(lines)

    def priors(self):
        choices = ["phi ~ Beta(3, 2)", self.rng.choice(["p ~ LogitNormal(0.3, 1.2)", "p ~ Uniform(0.1, 0.95)"])]
        choices += ["psi ~ Dirichlet(2)"] * (self.parameters.get("psi", "").endswith("state:to"))
        for name in ("phi", "p"):
            terms = self.parameters[name].split("~ ")[1].split(" + ")
            choices += [f"{name}.{term} ~ Normal(0.1, 0.4)" for term in terms if term in ("t", "rain", "w")]
        lines = self.rng.sample(choices, self.rng.choice([0, 0, 1, 2]))
        if self.form in ("full", "pool", "sticks") and self.later.random() < 0.4:
            laws = ["LogNormal(4, 0.5)", "Uniform(5, 400)", "Gamma(4, 0.05)", "HalfStudentT(3, 60)"]
            lines += [f"total ~ {self.later.choice(laws)}"]
        return f"priors {{ {' ; '.join(lines)} }}" * bool(lines)

    def derived(self):
        last = self.live[-1]
        choices = [
            *(
                "prod(phi)",
                "mean(p)",
                "cumprod(phi ^ dt)",
                "-1 / log(phi)",
                "phi * next(p)",
                "sum(phi * dt, over = time)",
            ),
            *("phi[sex = M] - phi[sex = F]", "p[time = last] / p[time = 2]", "mean(phi, over = time)", "phi[age = 1]"),
            *(
                "seen(live)",
                f"seen({last}) / p",
                "phi * rain",
                "previous(phi) * p",
                "phi[time = last] * p[time = last]",
            ),
            *["phi[w = 12]", "phi[w = 12] / phi[w = 9]"] * ("w" in self.parameters["phi"]),
        ]
        choices += self.enters * [
            *("count(live)", "count(live, by = state)", "entered(a)", f"arrived({last})", f"ever({last})", "detected"),
            *("next(count(live)) / count(live)", "sum(entered(live))", "cumsum(entered(live))", "count(dead)"),
            *("ever(live)", "mean(count(live))", "next(entered(live)) / count(a) * dt"),
        ]
        choices += (
            4 * (self.form == "robust") * ["count(live)", "count(live, by = state)", "next(count(a)) / count(live)"]
        )
        choices += bool(self.sessions) * [
            "phi[session = 2]",
            "p[session = 2]",
            "phi * p",
            "phi * t",
            "prod(phi, over = session)",
        ]
        choices += ["prod(phi, run = 2)"]
        lines = [f"d{i} = {expr}" for i, expr in enumerate(self.rng.sample(choices, self.rng.choice([1, 2, 4])))]
        lines += ["total = ever(live)"] * (self.form in ("full", "pool", "sticks"))
        return f"derived {{ {' ; '.join(lines)} }}"

    def data(self):
        rng, occasions = self.rng, sum(self.sessions or [self.occasions])
        codes = ["0"] * len(self.live) + [state.upper() for state in self.live] + ["U"] * self.uncertain
        missed = {sex: rng.choice([None, None, None, rng.randrange(1, occasions)]) for sex in "FM"}
        if (self.enters or self.sessions) and not any("sex" in kind for kind in self.parameters.values()):
            missed["M"] = missed["F"]
        rows, alone, first = [], self.maybe(0.3) and not self.enters and not self.sessions, rng.choice([0, 1])
        while len(rows) < 24:
            sex, site = "FM"[len(rows) % 2], "NS"[len(rows) // 2 % 2]
            history = [
                "." if t == missed[sex] or (alone and self.maybe(0.1)) else rng.choice(codes) for t in range(occasions)
            ]
            if self.sessions and self.maybe(0.8):  # most stay in one state through a session
                shown = [code for size in self.sessions for code in [rng.choice(codes[len(self.live) :])] * size]
                history = [code if code in "0." else own for code, own in zip(history, shown, strict=True)]
            if {*history} - {"0", "."}:
                masses = {f"mass{t + first}": round(rng.uniform(-1, 1), 1) for t in range(occasions)}
                own = {"sex": sex, "site": site, "w": rng.choice([8, 9.5, 11, 12, 14]), **masses}
                rows.append({"ch": "".join(history), "freq": rng.choice([1, 1, 2, 5, -1]), **own})
        intervals = rng.choice([None, [rng.choice([0.5, 1, 2, 3]) for _ in range(self.occasions - 1)]])
        weather = {"rain": [round(rng.uniform(0, 3), 1) for _ in range(occasions)]}
        weather["flood"] = [("dry", "wet")[(t + first) // 2 % 2] for t in range(occasions)]
        if self.sessions and self.maybe(0.6):
            weather = {name: values[: self.occasions] for name, values in weather.items()}
        return mrdsl.read(pd.DataFrame(rows), intervals=intervals, sessions=self.sessions, occasion=weather)
