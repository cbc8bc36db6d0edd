import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import expit

import mrdsl


def panels(figure):
    assert isinstance(figure, Figure)
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return {panel.get_title("left").split(":")[0]: panel for panel in figure.axes}


def test_estimates_are_drawn_at_their_occasions_with_their_intervals(optimum):
    panel, p = panels(optimum.plot())["p"], optimum.estimates.query("name == 'p'")
    np.testing.assert_allclose(panel.lines[0].get_xydata(), p[["time", "estimate"]].to_numpy(float))
    np.testing.assert_allclose(np.array(panel.collections[0].get_segments())[:, :, 1], p[["lower", "upper"]])


def test_abundance_is_what_counts_animals(posterior):
    assert list(panels(posterior.plot("abundance"))) == ["N", "B", "Nsuper"]
    assert list(panels(posterior.plot("abundance", "N"))) == ["N"]


def test_traces_and_priors(posterior):
    trace = panels(posterior.plot("traces", "Nsuper"))["Nsuper"]
    np.testing.assert_array_equal([line.get_ydata() for line in trace.lines], posterior.idata.posterior["Nsuper"])
    assert list(panels(posterior.plot("priors")))[:3] == ["phi", "p", "gamma[time=1]"]


def test_a_curve_follows_the_coefficients(optimum):
    panel, value = panels(optimum.plot("covariates"))["phi"], optimum.estimates.groupby("name").estimate.first()
    line = (
        np.log(value["phi.baseline"] / (1 - value["phi.baseline"])) + value["phi.weight"] * panel.lines[0].get_xdata()
    )
    np.testing.assert_allclose([own.get_ydata() for own in panel.lines], expit([line, line + value["phi.site"]]))
    assert len(panel.get_legend().get_texts()) == 2


def test_a_band_is_the_interval_of_the_prediction(optimum):
    prediction = optimum.predict({"weight": "2..8", "site": optimum.estimates.site.iloc[0]})
    band = prediction.plot().axes[0].collections[0].get_paths()[0].vertices
    assert {*band[:, 1]} == {*prediction.estimates.lower, *prediction.estimates.upper}


def test_a_covariate_of_the_occasions():
    model = mrdsl.load("cjs").set("phi ~ rain")
    true, rain = {"phi.baseline": 0.8, "phi.rain": -0.2, "p": 0.7}, [3, 1, 7, 5]
    fit = model.fit(model.simulate(true, occasions=5, animals=200, occasion={"rain": rain}, seed=1).data)
    expected = sorted(zip(rain, fit.estimates.query("name == 'phi'").estimate, strict=True))
    np.testing.assert_allclose(panels(fit.plot("covariates"))["phi"].lines[0].get_xydata(), expected)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["phi"], "Names come after the kind"),
        (["estimates", "phy"], "Did you mean 'phi'"),
        (["traces"], "pymc"),
        (["abundance"], "no number of animals"),
        (["covariates", "p"], "no parameter that depends"),
    ],
)
def test_a_plot_that_cannot_be_made_says_why(optimum, arguments, words):
    with pytest.raises(mrdsl.MrdslError, match=words):
        optimum.plot(*arguments)
