"""What crosscheck sees, with a fault planted in each stage, and what its last line says."""

import json

import numpy as np
import pytest
from building import data_of

import mrdsl
from mrdsl.analyses.crosscheck import written
from mrdsl.bind import binder, priors
from mrdsl.bind.parameters import constraints, terms
from mrdsl.inference import checked

CJS = mrdsl.load("cjs")
ROWS = {"1111": 9, "1011": 4, "1100": 12, "1000": 20, "0111": 7, "0101": 3, "0100": 11, "0011": 8, "0010": 9}
RICH = """model rich extends popan
parameters { phi ~ rain ; p ~ time }
constraints { p[time = 1] = p[time = 2] }
priors { phi.rain ~ Normal(0.2, 0.5) }
derived { growth = next(N) / N }"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "birds.inp").write_text("".join(f"{history} {count};\n" for history, count in ROWS.items()))
    return tmp_path / "birds.inp"


def test_crosscheck_agrees(cli, file):
    status, output, _ = cli("crosscheck", "cjs", file, "--draws", 500, "--json")
    result = json.loads(output)
    assert status == 0 and {line["verdict"] for line in result["exact"] + result["estimates"]} == {"agree"}


def test_crosscheck_says_when_the_prior_explains_a_difference():
    result = CJS.prior("phi ~ Beta(10, 40)").crosscheck(data_of(CJS, ROWS), draws=500)
    assert (
        result.agrees and next(line for line in result.estimates if line.check == "phi").reason == "the prior pulls it"
    )


def test_a_fault_in_one_backends_arithmetic_is_caught(cli, file, monkeypatch):
    from mrdsl.backends.pymc import functions

    logistic = functions.logistic
    monkeypatch.setattr(functions, "logistic", lambda x: logistic(x * (1 + 1e-6)))
    status, output, _ = cli("crosscheck", "cjs", file, "--quick")
    assert status == 1 and "DISAGREE" in next(line for line in output.splitlines() if "log-likelihood" in line)


def test_a_fault_in_the_posterior_alone_is_caught(cli, file, monkeypatch):
    from mrdsl.backends.pymc import fit

    sample = fit._sample

    def shifted(*arguments):
        samples, chains = sample(*arguments)
        return samples, chains._replace(theta=chains.theta + 1.5)

    monkeypatch.setattr(fit, "_sample", shifted)
    assert cli("crosscheck", "cjs", file, "--draws", 500)[0] == 1


def disagreeing():
    model = mrdsl.parse(RICH)
    data = data_of(model, ROWS, intervals=[0.5, 2, 1], occasion={"rain": [1, 3, 2]})
    return [line.check for line in model.crosscheck(data, quick=True).exact if not line.agrees]


def rewriting(old, new):
    def fault(code):
        assert old in code or "def weights" not in code
        return code.replace(old, new)

    return lambda loaded: lambda code: loaded(fault(code))


def after(fault):
    return lambda function: lambda *arguments: fault(function(*arguments))


def with_first_count_doubled(found):
    histories, history_of_row = found
    return histories._replace(counts=histories.counts * (1 + (np.arange(len(histories.counts)) == 0))), history_of_row


def with_slopes_bent(columns):
    return [column._replace(of_cells=column.of_cells**2) for column in columns]


FAULTS = {
    "emitting ignores dt": (checked, "load_module", rewriting('at("dt")', "1.0"), "log-likelihood"),
    "a pooled count is doubled": (binder, "pool", after(with_first_count_doubled), "log-likelihood"),
    "a covariate is bent": (terms.TermColumns, "candidates", after(with_slopes_bent), "formulas"),
    "a tie is lost": (constraints, "_roots", after(lambda roots: np.arange(len(roots))), "constraints"),
    "next looks back": (checked, "load_module", rewriting('"next"', '"previous"'), "derived quantities"),
    "a prior is widened": (priors, "_law", after(lambda law: law._replace(arguments=(0.2, 5.0))), "priors"),
}


def test_with_no_fault_every_line_agrees():
    assert disagreeing() == []


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_that_both_backends_share_is_seen_by_the_judge_alone(fault, monkeypatch, tmp_path):
    owner, name, spoil, check = FAULTS[fault]
    monkeypatch.setenv("MRDSL_CACHE", str(tmp_path))
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    found = disagreeing()
    assert any(line.startswith(f"{check} as written") for line in found)
    assert all("as written" in line for line in found)


def test_large_data_are_sampled_and_it_is_said(monkeypatch):
    monkeypatch.setattr(written, "_MOST_LOOKS", 12)
    result = CJS.crosscheck(data_of(CJS, ROWS), quick=True)
    assert result.agrees and "seeded sample" in " ".join(result.warnings)


def test_short_chains_are_inconclusive(cli, file):
    status, output, _ = cli("crosscheck", "cjs", file, "--draws", 20, "--tune", 20)
    assert status == 1 and "DISAGREE" not in output
    assert output.splitlines()[-1].startswith("cjs: inconclusive.")


def test_the_last_line_counts_the_differences_and_names_the_largest():
    result = CJS.prior("phi ~ Beta(10, 40)").crosscheck(data_of(CJS, ROWS), draws=500)
    assert "for a reason. The largest gap is in phi," in result.text().splitlines()[-1]
