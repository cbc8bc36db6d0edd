"""The models that the sources propose, each against a closed form or against the model that it extends."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2_contingency

import mrdsl

STUDIES = Path(__file__).resolve().parents[2] / "examples" / "studies"
TAGS = {"phi": 0.8, "p": 0.6, "keep": 0.7, "b_star": 0.5, "applied": [0.6, 0.4, 0]}


def test_dependent_tag_loss_uses_the_second_rate_only_after_a_loss():
    histories = ["11 10 10 00", "10 10 10 10", "11 00 01 01"]
    same, other = (mrdsl.load("jstl_dependent").probability(histories, TAGS | {"keep_last": x}) for x in (0.7, 0.2))
    assert same == pytest.approx(mrdsl.load("jstl").probability(histories, TAGS))
    assert other[1] == pytest.approx(same[1])
    lost = mrdsl.load("jstl_dependent").probability("11 10 10", TAGS | {"keep_last": 0.2})
    assert lost == pytest.approx(0.5 * 0.6 * 0.6 * (0.8 * 0.7 * 0.3 * 0.6) * (0.8 * 0.2 * 0.6))


def test_residence_by_age_is_the_mean_stay_in_kendalls_form():
    true = {"S": [0.4, 0.6, 0.8], "p": 0.5}
    truth = mrdsl.load("msjs_residence").simulate(true, occasions=5, animals=50, fill=True, seed=1).truth
    true["S"] = [0.4, 0.6]
    doubled = mrdsl.load("msjs_residence").simulate(true, occasions=3, intervals=[2, 2], animals=50, fill=True).truth
    assert doubled.value["residence_from_S"] == pytest.approx(1 + 0.4**2 + 0.24**2)
    stays = [1 - 0.4, 0.4 * (1 - 0.6), 0.24 * 0.2, 0.24 * 0.8 * 0.2, 0.24 * 0.8 * 0.8]
    assert truth.value["residence_from_S"] == pytest.approx(np.arange(1, 6) @ stays)


def test_a_murrelet_of_unknown_status_at_two_was_a_non_breeder():
    true = {"origin": [0.7, 0.1, 0.2], "b": 0.25, "to_age_two": 0.3, "start": 0.4, "phi": 0.8, "p_chick": 0.5}
    found = mrdsl.load("murrelet_breeding").probability("C0UB", true | {"p": [0.2, 0.6], "determined": [0.5, 0.9]})
    at_two = 0.2 * 0.5 * 0.4  # seen as a non-breeder of unknown status, and then recruited
    assert found == pytest.approx(0.7 * 0.25 * 0.5 * 0.3 * at_two * 0.8 * 0.6 * 0.9)


def test_a_chick_is_caught_once_in_its_session():
    data = mrdsl.read(pd.DataFrame({"ch": ["C00000AA"]}), sessions=[2, 2, 2, 2])
    true = {"origin": [0.7, 0.3], "b": 0.25, "phi": 0.8, "p": 0.4, "phi_juv": [0.5, 0.6, 0.9], "p_juv": [0.5, 0.1, 0.2]}
    found = mrdsl.load("murrelet_robust").probability(data, true)
    assert found == pytest.approx([0.7 * 0.25 * 0.5 * (0.5 * 0.9**2) * (0.6 * 0.8**2) * 0.9 * 0.4**2])


def test_the_ages_share_each_years_effect():
    true = {"typical_adult": 0.8, "typical_juvenile": 0.4, "year.sd_time": 1}
    truth = mrdsl.load("msjs_shared_year").simulate(true, occasions=5, animals=50, fill=True, seed=1).truth
    adult, juvenile = (truth.query("name == @name").value.to_numpy() for name in ("phi_adult", "phi_juvenile"))
    assert np.ptp(adult) > 0.05
    assert adult / (1 - adult) / (juvenile / (1 - juvenile)) == pytest.approx(np.full(len(adult), 4 / (2 / 3)))


@pytest.mark.slow
@pytest.mark.parametrize("shares", [(0.9, 0.6, 0.3, 0.1), (0.5,) * 4])
def test_the_crews_choice_of_tags_is_told_from_misfit(shares):
    true = {key: TAGS[key] for key in ("phi", "p", "keep", "b_star")} | {"applied[code=01]": 0}
    true |= {f"applied[code=11, time={time}]": share for time, share in enumerate(shares, 1)}
    data = mrdsl.load("jstl_tagging").simulate(true, occasions=4, animals=1500, groups={"group": [1, 2]}, seed=2).data
    fit = mrdsl.load("jstl_groups").fit(data, ci="wald", starts=1)
    found = fit.gof(replicates=0)
    warnings = [warning for warning in found.warnings if "field crew" in warning]
    assert len(warnings) == (len(set(shares)) > 1)
    for warning in warnings:
        first = (data.histories > 0).argmax(axis=1)
        cell = 2 * first + data.columns["group"].factor()[1]
        table = pd.crosstab(cell, data.histories[np.arange(len(first)), first], data.counts, aggfunc="sum")
        statistic = chi2_contingency(table, lambda_="log-likelihood").statistic
        assert f"adds {statistic:.1f} to the deviance, on 7 df" in warning
        mended = fit.model.set(*warning.split('"')[1::2]).fit(data, ci="wald", starts=1).gof(replicates=0)
        assert found.dispersion["deviance"] - mended.dispersion["deviance"] == pytest.approx(statistic, abs=0.01)
        assert mended.dispersion["fletcher_chat"] < 1.3 < found.dispersion["fletcher_chat"]
        assert not any("field crew" in warning for warning in mended.warnings)


@pytest.mark.slow
def test_a_study_of_pairs_records_what_pairs_gives(cli, tmp_path):
    text = (STUDIES / "pair_correlations.toml").read_text().replace("draws = 200", "draws = 9")
    (tmp_path / "pairs.toml").write_text(text.replace("occasions = 25", "occasions = 8"))
    only = [f"--only={key}" for key in ("design.animals=250", "true.p=0.75", "true.rho=0.8", "true.gamma=0.5")]
    status, _, error = cli(
        "study", tmp_path / "pairs.toml", "--out", tmp_path / "out", "--replicates=2", "--workers=1", *only
    )
    assert status == 0, error
    found = pd.read_csv(tmp_path / "out" / "estimates.csv").query("replicate == 1").set_index(["fit", "quantity"])
    rho = found.loc["rho", "rho"]
    assert rho.true == 0.8 and abs(rho.estimate - 0.8) < 0.3
    assert found.se["cjs_corrected", "p"] / found.se["cjs", "p"] == pytest.approx(2 ** (rho.estimate / 2))
    assert pd.read_csv(tmp_path / "out" / "summary_tests.csv").set_index("test").power["rho_is_0"] == 1


def test_a_falling_share_of_double_tags_is_named_unless_the_spec_has_it(shared_data):
    from mrdsl.analyses.gof.marking import marking_warnings

    data = mrdsl.read(shared_data / "simulated" / "tag_share_falls.csv")
    (warning,) = marking_warnings(mrdsl.load("jstl_groups").bind(data), ["group"])
    assert '--set "applied ~ code:factor(group):time"' in warning
    assert not list(marking_warnings(mrdsl.load("jstl_tagging").bind(data), ["group"]))


@pytest.mark.parametrize("file", sorted(STUDIES.glob("*.toml")), ids=lambda file: file.stem)
def test_each_example_study_can_start(file):
    from mrdsl.workflows.studies.rehearse import rehearse
    from mrdsl.workflows.studies.study import load_study

    study = load_study(file)
    assert not [note for note in rehearse(study, study.points[:1]) if "true value" in note]
