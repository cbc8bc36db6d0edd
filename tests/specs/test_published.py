"""Figures from the publications behind the library, reproduced through the specs."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import mrdsl


def table(counts):
    return pd.DataFrame({"ch": list(counts), "freq": list(counts.values())})


def all_histories(codes, occasions):
    return ["".join(history) for history in itertools.product(codes, repeat=occasions)]


@pytest.fixture(scope="module")
def kendall():
    """The derived values at Kendall's estimates. They depend on the data only through n and each occasion's catch."""
    caught = {"N": [45, 466, 846, 223, 395, 390, 688], "T": [131, 514, 364, 189, 255, 147, 209]}
    counts = {
        "0" * time + code + "0" * (6 - time): count for code, row in caught.items() for time, count in enumerate(row)
    }
    recaptures = sum(counts.values()) - 4395
    for once, twice in (("0N00000", "0NN0000"), ("000000N", "00N000N")):
        joined = min(counts[once] - 1, recaptures)
        counts[once] -= joined
        counts["00N0000"] -= joined
        counts[twice], recaptures = joined, recaptures - joined
    assert sum(counts.values()) == 4395
    later = {
        "creek_n": [0.2516169, 0.2541529, 0, 0.1008937, 0.1211070, 0.2464626],
        "creek_t": [0.5300078, 0, 0.0126862, 0.1303574, 0.0311927, 0.1466542],
    }
    true = {
        "S": [0.5384933, 0.5919121],
        "p": [0.1685327, 0.0730930],
        "psi[state=creek_n, to=creek_t]": 0,
        "psi[state=creek_t, to=creek_n]": 0.0085913,
        "pi": [0.4629684, 1 - 0.4629684],
        **{f"pent[state={creek}]": [1 - sum(shares), *shares] for creek, shares in later.items()},
    }
    return mrdsl.load("msjs_sites").expected(table(counts), true)["value"]


@pytest.mark.parametrize(
    ("name", "creek", "printed"),
    [
        ("N_site", "creek_n", [267.01, 2760.27, 4157.79, 2261.09, 2276.87, 2497.10, 3909.96]),
        ("N_site", "creek_t", [1792.24, 7422.54, 4355.74, 2708.56, 3156.38, 2227.19, 3069.79]),
        ("N_caught", "creek_n", [267.01, 2765.04, 5019.80, 1323.19, 2343.76, 2314.09, 4082.29]),
        ("N_caught", "creek_t", [1792.24, 7032.14, 4979.96, 2585.75, 3488.71, 2011.14, 2859.37]),
    ],
)
def test_kendalls_abundances(kendall, name, creek, printed):
    found = [kendall[f"{name}[state={creek}, time={time}]"] for time in range(1, 8)]
    assert found == pytest.approx(printed, abs=0.02)


def test_kendalls_superpopulation_and_timing(kendall):
    assert kendall["Nsuper"] == pytest.approx(22382.69, abs=0.02)
    names = ["ingress", "egress", "residence", "residence_from_S[state=creek_n]"]
    assert list(kendall[names]) == pytest.approx([3.64503, 4.56002, 1.91498, 2.13837], abs=1e-5)


def test_draghicis_table_of_history_probabilities():
    printed = {"1000": 0.351, "1100": 0.202, "1110": 0.138, "1111": 0.176}
    printed |= {"1011": 0.044, "1101": 0.044, "1010": 0.034, "1001": 0.011}
    found = mrdsl.load("cjs").probability(list(printed), {"phi": 0.7, "p": 0.8})
    assert list(found) == pytest.approx(list(printed.values()), abs=5e-4)


RATES = {"phi_f": 0.7, "phi_m": 0.6, "p_f": 0.8, "p_m": 0.45}


@pytest.mark.parametrize(
    ("spec", "bond"),
    [
        ("pair_bond", {"gamma": 0, "rho": 0}),
        ("pair_bond_separation", {"gamma": 0.4, "rho": 0.2, "delta": 0}),
    ],
)
def test_a_pair_with_no_correlation_is_two_independent_animals(spec, bond):
    pairs = ["B" + rest for rest in all_histories("0FMB", 3)]
    cjs = mrdsl.load("cjs")

    def alone(sex):
        own = ["".join("01"[code in ("B", sex.upper())] for code in pair) for pair in pairs]
        return cjs.probability(own, {"phi": RATES[f"phi_{sex}"], "p": RATES[f"p_{sex}"]})

    assert mrdsl.load(spec).probability(pairs, RATES | bond) == pytest.approx(alone("f") * alone("m"), rel=1e-12)


def test_the_correlations_of_a_pair_are_pearsons():
    model, seen = mrdsl.load("pair_bond"), RATES["p_f"] * RATES["p_m"]
    both_live = model.probability("BB", RATES | {"gamma": 0.35, "rho": 0}) / seen
    assert (both_live - 0.7 * 0.6) / np.sqrt(0.7 * 0.3 * 0.6 * 0.4) == pytest.approx(0.35)
    both_seen = model.probability("BB", RATES | {"gamma": 0, "rho": 0.2}) / (0.7 * 0.6)
    assert (both_seen - seen) / np.sqrt(0.8 * 0.2 * 0.45 * 0.55) == pytest.approx(0.2)


def log_likelihood(model, data, values):
    """The JAX log-likelihood at link-scale values, given in the order of each parameter's free cells."""
    function = model.compile("jax", data)
    queues = {name: list(np.atleast_1d(value)) for name, value in values.items()}
    theta = [queues[name.split(".")[0].split("[")[0]].pop(0) for name in function.names]
    assert not any(queues.values())
    with jax.enable_x64(True):
        return float(jax.jit(function)(np.array(theta)))


def test_the_three_jolly_seber_forms_have_one_likelihood():
    counts = dict(zip(all_histories("01", 4)[1:], itertools.cycle([7, 3, 11, 2]), strict=False))
    data, seen = table(counts), sum(counts.values())
    pool, psi, b, rates = seen + 500, 0.3, np.array([0.4, 0.1, 0.3, 0.2]), {"phi": 0.7, "p": 0.45}
    gamma = psi * b / (1 - psi * (np.cumsum(b) - b))

    chances = mrdsl.load("popan").probability(["0000", *counts], rates | {"b": b})
    wanted = np.log(psi * chances[1:]) @ list(counts.values()) + (pool - seen) * np.log(1 - psi * (1 - chances[0]))

    def logit(x):
        return np.log(x / (1 - x))

    links = {name: logit(value) for name, value in rates.items()}
    occupancy = mrdsl.parse("model same_pool extends js_occupancy\nentry removal(pool = n + 500) { alive : gamma }")
    found = [
        log_likelihood(occupancy, data, links | {"gamma": logit(gamma)}),
        log_likelihood(
            mrdsl.load("js_multistate"), data, links | {"gamma1": logit(gamma[0]), "gamma": logit(gamma[1:])}
        ),
        log_likelihood(
            mrdsl.load("js_superpopulation"), data, links | {"inclusion": logit(psi), "b": np.log(b[1:] / b[0])}
        ),
    ]
    assert found == pytest.approx([wanted] * 3, rel=1e-10)


def test_the_jolly_seber_forms_derive_the_same_quantities():
    data = table(dict.fromkeys(all_histories("01", 4)[1:], 5))
    psi, b, rates = 0.3, np.array([0.4, 0.1, 0.3, 0.2]), {"phi": 0.7, "p": 0.45}
    gamma = psi * b / (1 - psi * (np.cumsum(b) - b))
    present = np.array([sum(b[s] * 0.7 ** (t - s) for s in range(t + 1)) for t in range(4)])
    forms = {
        "js_occupancy": {"gamma": gamma},
        "js_multistate": {"gamma1": gamma[0], "gamma": gamma[1:]},
        "js_superpopulation": {"b": b, "inclusion": psi},
    }
    size = 75 / (1 - mrdsl.load("popan").probability("0000", rates | {"b": b}))
    wanted = {"psi": [psi], "b": b, "Nsuper": [size], "N": size * present, "B": size * b}
    wanted |= {"f": b[1:] / present[:-1], "lambda": 0.7 + b[1:] / present[:-1]}
    for spec, entry in forms.items():
        found = mrdsl.load(spec).expected(data, rates | entry)
        for name, values in wanted.items():
            assert list(found.value[found.name == name]) == pytest.approx(list(values)), (spec, name)


@pytest.mark.slow
def test_murrelet_6_cc_converges_at_the_size_of_the_thesis():
    model = mrdsl.load("murrelet_6_cc")
    # Table 4.3 of Halverson-Duncan (2021) for the adults; about twice the 4861 chicks that were caught.
    adults, chicks, pool = np.array([733, 540, 591, 251, 214, 5, 258, 187, 42]), np.full(9, 1080), 22000
    waiting = pool - np.r_[0, np.cumsum(adults + chicks)[:-1]]
    true = {"phi": 0.62, "p": 0.28, "phi_juv": [0.33, 0.29, 0.64], "p_juv": [0.5, 0, 0.16]}
    true |= {"gamma[state=chick]": chicks / waiting, "gamma[state=adult]": adults / waiting}
    study = model.simulate(true, occasions=9, animals=int((adults + chicks).sum()), seed=1)
    assert 6000 < study.data.animals < 6800

    fit = model.fit(study.data, "pymc", seed=1)
    assert fit.converged, fit.warnings
    for label in ["phi", "p", "to_adulthood", "Nsuper_adult", "N_adult[time=5]"]:
        row = fit.estimates.loc[label]
        assert abs(row.estimate - study.truth.value[label]) < 4 * row.se, label
