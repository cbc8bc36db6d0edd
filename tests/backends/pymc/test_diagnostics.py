import arviz
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.signal import lfilter
from scipy.special import betaln, logsumexp

from mrdsl.backends.pymc.sampling.convergence import convergence
from mrdsl.backends.pymc.sampling.evidence import log_evidence
from mrdsl.backends.pymc.sampling.nuts import sample
from mrdsl.inference import containers


@pytest.mark.parametrize("length", [11, 500])
def test_convergence_matches_arviz(length):
    rng = np.random.default_rng(1)
    x = np.stack([lfilter([1], [1, -r], rng.normal(size=(4, length))) for r in (-0.6, 0, 0.5, 0.99)], axis=-1)
    x = np.concatenate([x, np.round(x), x > 1, x + np.arange(4)[:, None, None]], axis=-1)
    data = containers.container({"x": x}, {}, {}, {}).posterior
    got = convergence(x)
    np.testing.assert_allclose(got.rhat, arviz.rhat(data)["x"], rtol=1e-9)
    np.testing.assert_allclose(got.ess_bulk, arviz.ess(data, method="bulk")["x"], rtol=1e-9)
    np.testing.assert_allclose(got.ess_tail, arviz.ess(data, method="tail", prob=(0.05, 0.95))["x"], rtol=1e-9)


def test_constants_have_no_diagnostics_but_stuck_chains_do():
    x = np.ones((2, 100, 3))
    x[0, :, 1], x[0, 0, 2] = 2, np.nan
    got = np.array(convergence(x))
    assert np.isnan(got[:, [0, 2]]).all()
    assert got[0, 1] > 10 and got[1, 1] < 10
    assert np.isnan(convergence(x[:, :3])).all()


def test_evidence_and_its_error_match_a_closed_form():
    seen = np.arange(12.0)
    with pm.Model() as model:
        p = pm.Beta("p", 2.0, 3.0, shape=12)
        pm.Potential("data", (seen * pt.log(p) + (11 - seen) * pt.log1p(-p)).sum())
    exact = (betaln(2 + seen, 14 - seen) - betaln(2, 3)).sum()
    fits = (sample(model, draws=500, tune=200, chains=2, seed=seed, progress=False) for seed in range(12))
    estimate, error = np.array([log_evidence(fit, np.random.default_rng(n)) for n, fit in enumerate(fits)]).T
    assert error.max() < 0.05
    assert 0.4 < np.sqrt(np.mean(((estimate - exact) / error) ** 2)) < 2


def test_a_container_survives_netcdf(tmp_path):
    phi = np.random.default_rng(1).uniform(size=(2, 5, 3))
    labels = {"phi": ["site"], "histories": ["history"]}, {"site": ["a", "é", "c"]}
    made = containers.container({"phi": phi}, *labels, {"diverging": phi[..., 0] > 0.5}, {"histories": np.log(phi)})
    containers.save_container(made, tmp_path / "draws.nc")
    loaded = containers.load_container(tmp_path / "draws.nc")
    containers.save_container(loaded, tmp_path / "draws.nc")
    assert type(loaded) is type(made)
    np.testing.assert_array_equal(loaded.posterior["phi"].sel(site="é"), phi[..., 1])
    np.testing.assert_array_equal(loaded.sample_stats["diverging"].values, phi[..., 0] > 0.5, strict=True)
    assert loaded.log_likelihood["histories"].dims == ("chain", "draw", "history")
    assert len(arviz.summary(arviz.from_netcdf(tmp_path / "draws.nc"))) == 3


def test_smoothed_weights_turn_one_normal_into_another():
    x = np.random.default_rng(1).normal(size=4000)
    weights, shape = containers.psis(np.stack([0.5 * x, 0 * x, 0.49 * x**2]))
    np.testing.assert_allclose(logsumexp(weights, axis=1), 0, atol=1e-9)
    np.testing.assert_allclose(np.exp(weights[:2]) @ x, [0.5, 0], atol=0.05)
    assert shape[0] < 0.4 and shape[1] == 0 and shape[2] > 0.6
