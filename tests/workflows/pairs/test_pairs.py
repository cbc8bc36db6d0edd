import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import mrdsl
from mrdsl.workflows.pairs.estimators import Rates, Values, recapture_correlation
from mrdsl.workflows.pairs.log import COLUMNS, read_log
from mrdsl.workflows.pairs.sightings import Counts
from mrdsl.workflows.pairs.simulate import PairDesign, draw


def read(source):
    return read_log(source, dict.fromkeys(COLUMNS), None, None)


@pytest.fixture
def written(tmp_path):
    def write(rows):
        path = tmp_path / "log.csv"
        path.write_text("\n".join(["animal,sex,occasion,partner", *rows.split()]) + "\n")
        return path

    return write


@pytest.fixture(scope="module")
def log():
    return mrdsl.simulate_pairs(animals=300, occasions=7, phi=(0.8, 0.85), p=(0.7, 0.8), rho=0.6, gamma=0.4, seed=4)


def counted(log):
    """Eq. 3.3, 3.7 and 3.11, a pair at a time."""
    seen, outcomes, trials = log.groupby("animal")["occasion"].agg(set), [], []
    together = log[(log["sex"] == "F") & (log["partner"] != "")].groupby(["animal", "partner"])["occasion"].agg(set)
    for (her, him), times in together.items():
        end = min(max(seen[her]), max(seen[him]))
        outcomes += [(t in seen[her], t in seen[him]) for t in range(min(times) + 1, end)]
        trials += [t + 1 in times for t in times if t < log["occasion"].max()]
    kinds = [(True, True), (True, False), (False, True), (False, False)]
    return Counts(*map(outcomes.count, kinds), len(trials), sum(trials))


def test_the_analysis_follows_the_equations(log, tmp_path, cli):
    log.to_csv(path := tmp_path / "pairs.csv", index=False)
    status, out, _ = cli("pairs", path, "--draws", 40, "--workers", 1, "--json")
    result, counts = json.loads(out), counted(log)
    rho, gamma = result["correlations"]
    assert (status, rho["sample_size"], gamma["sample_size"]) == (0, counts.inside, counts.trials)
    phi_f, phi_m, p_f, p_m = (row["estimate"] for row in result["models"][0]["estimates"])

    grid = np.linspace(rho["minimum"], rho["maximum"], 200_001)[1:-1]
    both = p_f * p_m + grid * math.sqrt(p_f * (1 - p_f) * p_m * (1 - p_m))
    best = (counts[:4] @ np.log([both, p_f - both, p_m - both, 1 - p_f - p_m + both])).argmax()
    assert rho["estimate"] == pytest.approx(grid[best], abs=1e-4)
    odds = sorted(p / (1 - p) for p in (p_f, p_m))
    assert (rho["minimum"], rho["maximum"]) == pytest.approx([-(np.prod(odds) ** -0.5), (odds[0] / odds[1]) ** 0.5])
    spread = math.sqrt(phi_f * (1 - phi_f) * phi_m * (1 - phi_m))
    wanted = (counts.successes / counts.trials / both[best] - phi_f * phi_m) / spread
    assert gamma["estimate"] == pytest.approx(np.clip(wanted, gamma["minimum"], gamma["maximum"]), abs=1e-4)
    assert rho["lower"] < 0.6 < rho["upper"] and rho["p_value"] < 0.05

    chats = {"phi": 2 ** max(0, gamma["estimate"]), "p": 2 ** rho["estimate"]}
    for row in (row for model in result["models"] for row in model["estimates"]):
        chat, centre = 1 if row["index"] else chats[row["name"]], logit(row["estimate"])
        assert row["upper"] == pytest.approx(expit(centre + (logit(row["uncorrected"]["upper"]) - centre) * chat**0.5))

    again = mrdsl.pairs(log.sample(frac=1, random_state=1), draws=40, workers=1)
    assert again.to_dict() == result
    assert again.correlations.loc["rho", "estimate"] == rho["estimate"]
    assert again.estimates.loc[("cjs", "p"), "chat"] == pytest.approx(chats["p"])
    assert "rho (recapture)" in repr(again)


def test_one_side_naming_the_other_is_enough(log):
    one_sided = log.assign(partner=log["partner"].where(log["sex"] == "M"), occasion=2000 + 2 * log["occasion"])
    assert read(one_sided).sightings.counts == counted(log)


def test_rho_stops_at_its_bounds():
    p = Rates(0.5, 0.8)
    assert recapture_correlation(Counts(5, 0, 3, 2, 0, 0), p) == pytest.approx(0.5)
    assert recapture_correlation(Counts(3, 2, 5, 0, 0, 0), p) == pytest.approx(-0.5)
    assert math.isnan(recapture_correlation(Counts(0, 0, 0, 0, 4, 2), p))


def test_the_simulator_has_the_joint_distribution():
    values = Values(Rates(0.7, 0.8), Rates(0.6, 0.5), 0.5, -0.2)
    design = PairDesign(100_000, 0.5, np.array([1.0, 0, 0]), np.ones(3, dtype=bool))
    found = draw(design, values, np.random.default_rng(1))
    her = np.flatnonzero(found.female & (found.mate[:, 0] >= 0))
    him = found.mate[her, 0]
    assert len(her) == min(found.female.sum(), (~found.female).sum()) and not found.female[him].any()
    assert [found.seen[who, 1].mean() for who in (her, him)] == pytest.approx([0.7 * 0.6, 0.8 * 0.5], abs=0.007)
    both = (0.56 - 0.2 * math.sqrt(0.21 * 0.16)) * (0.3 + 0.5 * math.sqrt(0.24 * 0.25))
    assert (found.mate[her, 1] == him).mean() == pytest.approx(both, abs=0.007)
    widowed = (found.mate[her, 1] >= 0) & (found.mate[her, 1] != him)
    assert widowed.any() and not found.seen[him[widowed], 1:].any()


def test_a_correlation_that_the_rates_rule_out_is_refused():
    with pytest.raises(mrdsl.MrdslError, match="from -0.5 to 0.5"):
        mrdsl.simulate_pairs(animals=10, occasions=4, phi=0.8, p=(0.5, 0.8), rho=0.6)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("a,F,1,x x,M,1,b b,F,1,", "'x' has two partners on occasion 1: 'a' on line 2, and 'b' on line 3"),
        ("a,F,1,x b,F,1,x x,M,1,", "'x' has two partners on occasion 1: 'a' on line 2, and 'b' on line 3"),
        ("a,F,1,x a,F,1,y x,M,1, y,M,1,", "'a' has two partners on occasion 1: 'x' on line 2, and 'y' on line 3"),
        ("a,F,1,b b,F,1,", "line 2 pairs 'a' with 'b', but both are females"),
        ("a,F,1,a", "line 2 gives 'a' as its own partner"),
        ("a,F,1, a,M,2,", "'a' has both sexes on lines 2, 3"),
        ("a,U,1,", "'a' has no sex on line 2"),
        ("a,2,1,", "log.csv:2: error: '2' is not a sex"),
        ("a,F,2020-05-01,", "log.csv:2: error: '2020-05-01' is not an occasion"),
        ("a,F,1, a,F,2020,", "log.csv:3: error: the occasions run from 1 to 2020"),
        (",F,1,", "the animal is not named on line 2"),
        ("a,F,1,", "no pair was seen together"),
    ],
)
def test_bad_logs_name_their_rows(rows, words, written, cli):
    status, _, err = cli("pairs", written(rows + " z,M,1, z,M,2, z,M,3,"))
    assert status == 2 and words in err


def test_a_missing_column_is_named():
    with pytest.raises(mrdsl.DataError, match="no column for the partner among id, sex, year"):
        mrdsl.pairs(pd.DataFrame({"id": ["a"], "sex": ["F"], "year": [1]}))


def test_a_bond_that_ends_in_life_counts_to_its_last_sighting(written):
    found = read(written("a,F,1,x x,M,1, a,F,2, a,F,3,x x,M,3, a,F,4, a,F,5,y y,M,5, x,M,6,"))
    assert found.sightings.counts == Counts(0, 1, 0, 0, 3, 0)
    assert "a and x (lines 5 and 8)" in found.notes[0]


def test_a_missed_year_and_an_unseen_partner_are_not_outcomes(written):
    found = read(written("a,F,1,x x,M,1,a a,F,2,x x,M,2,a a,F,4,x a,F,5,x x,M,5,a"))
    assert found.sightings.counts == Counts(1, 1, 0, 0, 1, 1)
    assert "no row for occasion 3" in found.notes[0] and "line 6" in found.notes[1]


def test_low_recapture_and_few_pairs_are_warned_of():
    log = mrdsl.simulate_pairs(animals=200, occasions=7, phi=0.8, p=0.4, seed=2)
    warnings = " ".join(mrdsl.pairs(log, draws=0).warnings)
    assert "Recapture is low" in warnings and "few pairs" in warnings
