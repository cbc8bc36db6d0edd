"""At the settings of Draghici (2023, section 3.3): 250 animals, 25 occasions, p = 0.75, phi = 0.8."""

import math

import numpy as np
import pytest

from mrdsl.workflows.pairs.bootstrap import resample, summarise
from mrdsl.workflows.pairs.estimators import Rates, Values, estimate, library_model
from mrdsl.workflows.pairs.simulate import PairDesign, draw

DESIGN = PairDesign(250, 0.5, (np.arange(25) < 24) / 24, np.ones(25, dtype=bool))
TRUE = Values(Rates(0.8, 0.8), Rates(0.75, 0.75), rho=0.35, gamma=0.35)


@pytest.mark.slow
def test_rho_is_unbiased():
    settings = [TRUE._replace(rho=rho) for rho in (0, 0.35, 0.65)]
    for true, drawn in zip(settings, resample(DESIGN, settings, 600, seed=1, workers=1), strict=True):
        bias, spread = drawn.mean(axis=0) - true[2:], drawn.std(axis=0)
        print(f"rho {true.rho}: bias of rho and gamma {bias.round(4)}, standard deviations {spread.round(3)}")
        # The thesis finds biases of up to 0.01.
        assert abs(bias[0]) < 0.01 + 2 * spread[0] / math.sqrt(len(drawn))


@pytest.mark.slow
def test_the_interval_of_rho_covers():
    studies, draws, covered = 120, 120, []
    for seed in range(studies):
        sightings = draw(DESIGN, TRUE, np.random.default_rng([99, 99, seed]))
        found = estimate(library_model("cjs_sex").fit(sightings.data(), ci="wald").outcome, sightings.counts)
        drawn = resample(PairDesign.of(sightings), [found], draws, seed, workers=1)[0]
        limits = [summarise(found[2 + i], drawn[:, i], drawn[:, i]) for i in range(2)]
        covered.append([own["lower"] <= true <= own["upper"] for own, true in zip(limits, TRUE[2:], strict=True)])
    coverage = np.mean(covered, axis=0)
    print(f"coverage of rho and gamma in {studies} studies: {coverage.round(3)}")
    assert coverage[0] == pytest.approx(0.95, abs=2.5 * math.sqrt(0.95 * 0.05 / studies))
