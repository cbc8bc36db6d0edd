import itertools
import json
from collections import Counter

import numpy as np
import pytest
from building import data_of
from enumeration import Animal
from scipy.stats import chisquare

import mrdsl


def test_histories_come_in_their_true_proportions():
    entry = [0.5, 0.3, 0.2]
    animal = Animal(3, [lambda s, _: [("dead", 0.3)] * (s == "alive")], lambda s, _: [(("1", s), 0.6)] * (s == "alive"))
    chances = Counter()
    for time, share in enumerate(entry, 1):
        for path in animal.paths(time, "alive", {}):
            chances[path.codes] += share * path.chance
    model, true = mrdsl.load("popan"), {"phi": 0.7, "p": 0.6, "b": entry}
    simulation = model.simulate(true, occasions=3, animals=20000, seed=1)
    drawn = Counter("".join(map(str, history)) for history in simulation.data.histories)
    drawn["000"] = 20000 - simulation.data.animals
    assert chisquare([drawn[h] for h in chances], [20000 * p for p in chances.values()]).pvalue > 0.01
    np.testing.assert_allclose(model.probability(list(chances), true), list(chances.values()))
    truth = simulation.truth.value
    assert truth["Nsuper"] == 20000 == sum(truth[f"B[time={t}]"] for t in (1, 2, 3))
    assert truth["N[time=2]"] == pytest.approx(20000 * (0.5 * 0.7 + 0.3), abs=4 * 70)


def test_releases_groups_and_the_seed():
    model = mrdsl.load("cjs").set("phi ~ sex")
    plan = {"occasions": 4, "releases": [5, 0, 7], "groups": {"sex": ["M", "F"]}, "seed": 3}
    data = model.simulate({"phi[sex=M]": 0, "phi[sex=F]": 1, "p": 1}, **plan).data
    drawn = Counter(
        (sex, "".join(map(str, h))) for sex, h in zip(data.columns["sex"].text, data.histories, strict=True)
    )
    assert drawn == {("M", "1000"): 5, ("M", "0010"): 7, ("F", "1111"): 5, ("F", "0011"): 7}
    first, second = (model.simulate({"phi": 0.5, "p": 0.5}, **plan).data.histories for _ in range(2))
    assert (first == second).all()


def test_the_chance_of_each_state():
    model = mrdsl.load("cjs")
    states = model.states(data_of(model, [("100", 1), ("101", 1)]), {"phi": 0.8, "p": 0.5})
    never_again = 0.2 + 0.4 * (0.2 + 0.4)
    np.testing.assert_allclose(states.alive, [1, 0.4 * 0.6 / never_again, 0.4 * 0.4 / never_again, 1, 1, 1])


def test_heterogeneity_is_integrated_over():
    from scipy.integrate import quad
    from scipy.special import expit
    from scipy.stats import norm

    model = mrdsl.load("cjs").set("p ~ 1 + (1 | id)")
    for seen, sd in itertools.product((0, 3), (0.5, 2.0)):
        exact = quad(lambda z, k=seen, s=sd: norm.pdf(z) * expit(s * z) ** k * expit(-s * z) ** (4 - k), -12, 12)[0]
        found = model.probability("1" + "1" * seen + "0" * (4 - seen), {"phi": 1, "p": 0.5, "p.sd_id": sd})
        assert found == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    ("true", "words"),
    [
        (["phi = 0.7"], "no true value for p, b"),
        (["phi = 1.7"], "from 0 to 1"),
        (["ph = 0.7"], "Did you mean 'phi'"),
        (["b = 0.5, 0.5, 0.5"], "sums to 1.5"),
        (["b = 0.2, 0.2, 0.2, 0.2"], "4 values were given for 3 cells"),
        (["phi[sex=M] = 0.7"], "does not vary by sex"),
        (["phi"], "an equals sign"),
    ],
)
def test_bad_true_values(cli, tmp_path, true, words):
    options = [word for text in true for word in ("--true", text)]
    status, _, errors = cli("simulate", "popan", "--occasions", 3, "--animals", 9, "-o", tmp_path / "x.csv", *options)
    assert status == 2 and words in errors and not (tmp_path / "x.csv").exists()


def test_the_command_writes_what_it_counts(cli, tmp_path):
    true = ["--true", "phi = 0.7", "--true", "p = 0.5", "--true", "b = 0.4, 0.3, 0.3"]
    status, output, _ = cli(
        "simulate", "popan", "--occasions", 3, "--animals", 99, "-o", tmp_path / "x.csv", *true, "--json"
    )
    assert status == 0 and mrdsl.read(tmp_path / "x.csv").animals == json.loads(output)["data"]["animals"] < 99
