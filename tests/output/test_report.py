"""The report, in a real browser."""

import os
import shutil
from dataclasses import replace

import pytest

import mrdsl
from mrdsl.analyses.fitted_steps import fitted_steps
from mrdsl.output.report.methods import methods
from mrdsl.output.report.page import page


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not (program and (driver := shutil.which("chromedriver"))):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium and chromedriver are not on the PATH")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in ("--headless=new", "--no-sandbox", "--disable-dev-shm-usage", "--disable-background-networking"):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def each(browser, selector, field="textContent"):
    return browser.execute_script(f"return [...document.querySelectorAll('{selector}')].map(e => e.{field})")


@pytest.mark.parametrize(
    ("which", "figures"),
    [
        ("optimum", ["Effects of covariates"]),
        ("posterior", ["Numbers of animals", "Traces of the chains", "Priors and posteriors"]),
    ],
)
def test_the_page_is_whole_and_needs_nothing_else(browser, request, cli, tmp_path, which, figures):
    fit = request.getfixturevalue(which)
    fit.save(tmp_path / "fit")
    assert cli("report", tmp_path / "fit", "-o", tmp_path / "page.html")[0] == 0
    browser.get((tmp_path / "page.html").as_uri())
    assert [own for own in each(browser, "h2") if own != "Warnings"][:3] == [
        "Estimates",
        "Life cycle",
        "Goodness of fit",
    ]
    assert each(browser, "nav a", "hash") == [f"#{name}" for name in each(browser, "section", "id")]
    assert each(browser, "img", "alt") == ["Parameters and rates", figures[0], "The life cycle", *figures[1:]]
    assert min(each(browser, "img", "naturalWidth")) > 100
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert browser.get_log("browser") == []
    rows = dict(zip(each(browser, "#estimates tbody th"), each(browser, "#estimates tbody th + td"), strict=True))
    assert float(rows[fit.estimates.index[0]]) == round(fit.estimates.estimate.iloc[0], 4)
    first_seen = each(browser, "#data .numbers tr:last-child td")[1]
    assert float(first_seen) == fit.problem.data.animals
    assert each(browser, "#goodness-of-fit tbody th + td")[-5:] == ["3.SR", "3.Sm", "2.CT", "2.CL", "all"]
    for width in (400, 1200):
        browser.set_window_size(width, 900)
        assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")


def test_users_text_stays_text(browser, optimum, tmp_path):
    markup = "</pre></title><script>document.title = 'ran'</script><b>{{ 6 * 7 }}"
    model = mrdsl.parse(f"# {markup}\n{optimum.model.source.files[0].text}").set(*optimum.model.source.changes)
    problem = replace(optimum.problem, data=replace(optimum.problem.data, source=markup, notes=(markup,)))
    replace(optimum, model=model, problem=problem).report(tmp_path / "page.html")
    browser.get((tmp_path / "page.html").as_uri())
    assert each(browser, "script, b, table img") == []
    assert each(browser, "#warnings li")[0] == markup
    assert "phi[site=<img src=x onerror=document.title=1>]" in each(browser, "#estimates th")
    assert markup in each(browser, "#record pre")[-1]


def test_the_fitted_matrices_hold_the_estimates_and_no_confounded_value():
    model = mrdsl.load("cjs").set("phi ~ time", "p ~ time")
    fit = model.fit(model.simulate({"phi": [0.8, 0.5, 0.7], "p": 0.6}, occasions=4, animals=900, seed=1).data)
    (moves, looks), phi = fitted_steps(fit), fit.estimates.estimate[["phi[time=1]", "phi[time=2]"]]
    assert moves["alive", "alive"] == pytest.approx((phi.mean(), phi.min(), phi.max()))
    assert looks["alive", "0"].mean == pytest.approx(1 - fit.estimates.estimate[["p[time=2]", "p[time=3]"]].mean())


def test_a_maximum_that_does_not_fit_is_said_not_to(optimum):
    data = (
        mrdsl.load("cjs")
        .set("phi ~ factor(age > 0)")
        .simulate({"phi": [0.3, 0.9], "p": 0.7}, occasions=7, animals=900, seed=1)
    )
    assert "does not reproduce the" in page(mrdsl.load("cjs").fit(data.data)).partition("<nav>")[0]
    assert "NOT TESTED" in page(replace(optimum, outcome=replace(optimum.outcome, theta=None)))


def test_the_methods_state_the_model_the_priors_and_the_settings(optimum, posterior):
    for words in (
        "400 animals over 6 occasions",
        "phi ~ site + weight (logit link)",
        "first capture",
        "mean of weight",
    ):
        assert words in methods(optimum)
    pool = f"pool of {posterior.problem.data.animals + 300:g}"
    for words in ("phi ~ Uniform(0, 1)", "2 chains of 500 draws after 400", "seed 3", pool):
        assert words in methods(posterior)


def test_a_report_does_not_overwrite_what_is_not_a_page(optimum, tmp_path):
    (tmp_path / "birds.csv").write_text("ch\n11\n")
    with pytest.raises(mrdsl.MrdslError, match="not a web page"):
        optimum.report(tmp_path / "birds.csv")
    assert (tmp_path / "birds.csv").read_text() == "ch\n11\n"
