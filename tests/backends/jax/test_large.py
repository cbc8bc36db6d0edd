"""The search and the profiles of large models, against closed forms and against Newton's method alone."""

import io
import threading

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import mrdsl
from mrdsl import progress
from mrdsl.backends.jax import profiling, slopes
from mrdsl.bind.parts import separate_parts


def moving(count):
    states = [f"s{i}" for i in range(count)]
    return mrdsl.parse(f"""model moving
states {{ {", ".join(states)}, dead ; alive = {", ".join(states)} }}
parameters {{ phi, p : probability ; psi : simplex(to) ~ state:to:time }}
entry first_capture
transitions survival {{ alive -> dead : 1 - phi }}
transitions movement {{ alive -> alive : psi }}
observations {{ {" ; ".join(f"{state} -> {i + 1} : p" for i, state in enumerate(states))} }}
""")


CERTAIN = moving(8).set("phi = 1", "p = 1")
BY_SITE = mrdsl.load("cjs").set("phi ~ site * time", "p ~ site * time")


@pytest.fixture(scope="module")
def paths():
    return np.random.default_rng(1).integers(1, 9, (120, 3))


@pytest.fixture(scope="module")
def sites():
    plan = {"occasions": 6, "animals": 70, "groups": {"site": ["a", "b", "c"]}}
    return BY_SITE.simulate({"phi": 0.8, "p": 0.6}, seed=3, **plan).data


def as_data(codes):
    return pd.DataFrame({"ch": ["".join(map(str, row)) for row in codes]})


def test_movements_that_are_all_seen_have_a_multinomials_estimates_and_profiles(paths):
    assert len(CERTAIN.bind(as_data(paths)).layout.estimated) > 74  # and so large, whatever the data
    found, zeros = CERTAIN.fit(as_data(paths)).estimates, 0
    for time, source, target in np.ndindex(2, 8, 8):
        onward = paths[paths[:, time] == source + 1, time + 1]
        share, row = (onward == target + 1).mean(), found.loc[f"psi[state=s{source}, to=s{target}, time={time + 1}]"]
        assert row.estimate == pytest.approx(share, abs=1e-5)
        assert row.status == ("ok" if share else "boundary")
        if share:
            assert row.se == pytest.approx(np.sqrt(share * (1 - share) / len(onward)), rel=1e-3)
        else:
            zeros += 1
            assert row.upper == pytest.approx(1 - np.exp(-chi2.ppf(0.95, 1) / 2 / len(onward)), abs=1e-4)
    assert zeros >= profiling._MANY


def test_many_states_give_the_product_of_their_matrices():
    count, rng = 25, np.random.default_rng(2)  # so many that sightings go by a matrix too
    codes = rng.integers(1, count + 1, (200, 4)) * (rng.random((200, 4)) > [0, 0.4, 0.4, 0.4])
    looked = rng.random(codes.shape) > [0, 0.1, 0.1, 0.1]
    data = pd.DataFrame({"ch": [" ".join(row) for row in np.where(looked, codes.astype(str), ".")]})
    compiled = moving(count).set("psi ~ state:to", "p ~ state").compile("jax", data)
    theta = rng.normal(size=len(compiled.start))
    values, total, states = compiled.parameters(theta), 0, [f"s{i}" for i in range(count)]
    phi, p = float(values["phi"]), np.array([*(values[f"p[state={state}]"] for state in states), 0])
    psi = np.array([[values[f"psi[state={source}, to={target}]"] for target in states] for source in states])
    only = np.eye(count + 1)
    move = np.block([[phi * psi, np.full((count, 1), 1 - phi)], [only[count]]])
    for row, looks in zip(codes, looked, strict=True):
        mass = only[row[0] - 1]
        for code, look in zip(row[1:], looks[1:], strict=True):
            mass = mass @ move * (1 if not look else p * only[code - 1] if code else 1 - p)
        total += np.log(mass.sum())
    assert float(compiled(theta)) == pytest.approx(total, abs=1e-9)


@pytest.mark.parametrize("ci", ["auto", pytest.param("profile", marks=pytest.mark.slow)])
def test_the_short_cuts_change_no_answer(sites, ci, monkeypatch):
    def fitted(least_work):
        monkeypatch.setattr(slopes, "_LARGE_WORK", least_work)
        return mrdsl.parse("model m extends cjs").set("phi ~ site * time", "p ~ site:time").fit(sites, ci=ci)

    plain, quick = fitted(np.inf), fitted(0)
    assert quick.statistics == pytest.approx(plain.statistics, abs=1e-6)
    ours, theirs = (fit.estimates[fit.estimates.name.isin(["phi", "p"])] for fit in (quick, plain))
    assert list(quick.estimates.status) == list(plain.estimates.status)
    assert {*ours.status} == {"ok", "boundary", "confounded"}
    numbers = (own.loc[own.status != "confounded", ["estimate", "se", "lower", "upper"]] for own in (ours, theirs))
    np.testing.assert_allclose(*numbers, atol=2e-4)


@pytest.mark.parametrize(("change", "count"), [("p ~ site", 3), ("p ~ time", 1), ("p ~ site + time", 1)])
def test_groups_are_apart_only_if_they_share_nothing(sites, change, count):
    assert len({*separate_parts(BY_SITE.set(change).bind(sites).layout)}) == count


def test_ctrl_c_during_the_profiles_gives_the_fit(paths, monkeypatch):
    limits, calls = profiling._Profiler.limits, iter(range(5))

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return limits(*arguments)

    monkeypatch.setattr(profiling._Profiler, "limits", interrupted)
    fit = CERTAIN.fit(as_data(paths), cores=1)
    assert fit.converged
    assert any("profiles were stopped after 5 of" in warning for warning in fit.warnings)
    assert fit.estimates[fit.estimates.status == "boundary"].upper.notna().sum() == 5


def test_ctrl_c_during_the_profiles_of_one_model_stops_a_comparison(paths, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(profiling._Profiler, "limits", interrupted)
    with pytest.raises(KeyboardInterrupt):
        mrdsl.compare(as_data(paths), [CERTAIN], workers=1)


def test_long_work_names_its_stage_on_a_terminal(monkeypatch):
    shown = threading.Event()

    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def flush(self):
            if "searching" in self.getvalue():
                shown.set()

    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    monkeypatch.setattr(progress, "PATIENCE", 0.01)
    with progress.stages("405 parameters", True) as say:
        say("searching")
        shown.wait(30)
    assert "405 parameters: searching" in terminal.getvalue()
    assert terminal.getvalue().endswith(" \r")


def test_a_factor_that_names_the_animals_is_refused():
    rings = pd.DataFrame({"ch": ["110", "101", "011"] * 1000, "ring": [f"r{i // 1.1:.0f}" for i in range(3000)]})
    with pytest.raises(mrdsl.MrdslError, match=r"(?s)ring has 2,727 levels for 3,000 animals.*phi ~ \(1 \| id\)"):
        mrdsl.load("cjs").set("phi ~ ring").fit(rings)
