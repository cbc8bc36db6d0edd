"""The whole analysis of a capture log."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.errors import DataError, Fault, MrdslError, Span
from mrdsl.inference.intervals import Ranges
from mrdsl.inference.options import RANGES, Options
from mrdsl.workflows.pairs.bootstrap import resample, summarise
from mrdsl.workflows.pairs.estimators import Values, estimate, library_model
from mrdsl.workflows.pairs.log import Log, read_log
from mrdsl.workflows.pairs.result import Pairs
from mrdsl.workflows.pairs.simulate import PairDesign

if TYPE_CHECKING:
    from mrdsl.fit import Fit

MOST_DRAWS = RANGES["replicates"][1]
DRAWS = 1000
MODELS = ("cjs_sex", "cjs_sex_phi", "cjs_sex_p", "cjs")
# Draghici found the estimators good at p = 0.75 with 250 animals; poor at p = 0.45, and for 35 outcomes inside bonds.
_LOW_RECAPTURE = 0.6
_FEW = {"rho": 50, "gamma": 150}
_MOST_FAILED = 0.05


def pairs(
    data: Any,
    *,
    id: str | None = None,
    sex: str | None = None,
    time: str | None = None,
    partner: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    draws: int = DRAWS,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Pairs:
    """The correlations of recapture (rho) and of survival (gamma) between mates, as in Draghici (2023, chapter 3).

    Args:
        data: A file or DataFrame with a row for each capture.
        id, sex, time, partner: Its columns, where they are not named animal, sex, occasion and partner.
        sheet, encoding: As for `mrdsl.read`.
        draws: Data sets in each of three bootstraps; 0 skips them.
        seed, workers, scheduler, progress: Of those bootstraps, as for `Model.fit`.

    >>> log = mrdsl.simulate_pairs(animals=200, occasions=8, phi=0.8, p=0.8, rho=0.5, seed=1)
    >>> list(mrdsl.pairs(log, draws=0).correlations.index)
    ['rho', 'gamma']
    """
    if not (hasattr(draws, "__index__") and 0 <= draws <= MOST_DRAWS):
        remedy = f"Give a whole number of at most {MOST_DRAWS:,}; 0 skips the bootstrap."
        raise MrdslError(Fault(f"draws is {draws!r}", None, remedy))
    seed = Options(seed=seed).seed or 0
    log = read_log(data, {"id": id, "sex": sex, "time": time, "partner": partner}, sheet, encoding)
    _check_bonds(log)
    sightings, counts = log.sightings, log.sightings.counts
    fits = {name: library_model(name).fit(sightings.data(log.source), ci="wald") for name in MODELS}
    values = estimate(fits["cjs_sex"].outcome, counts)
    if math.isnan(sum(values.phi + values.p)):
        cause = "these data are too few to estimate survival and recapture for each sex"
        raise DataError(Fault(cause, Span(log.source), "Each needs animals that were caught several times."))
    settings = [values, values._replace(rho=0), values._replace(gamma=0)]
    where = {"workers": workers, "scheduler": scheduler, "progress": "bootstrap" if progress else None}
    drawn = resample(PairDesign.of(sightings), settings, draws, seed, **where)
    correlations = [
        _correlation("rho", values.rho, values.p.bounds, counts.inside, drawn[[0, 1], :, 0]),
        _correlation("gamma", values.gamma, values.phi.bounds, counts.trials, drawn[[0, 2], :, 1]),
    ]
    chats = {name: row["chat"] for name, row in zip(("p", "phi"), correlations, strict=True)}
    sizes = {"animals": len(sightings.female), "females": int(sightings.female.sum())}
    sizes |= {"occasions": len(sightings.worked), "pairs": len(sightings.bonds.start)}
    return Pairs(
        log.source,
        sizes,
        correlations,
        [_corrected(fit, chats) for fit in fits.values()],
        {"draws": draws, "seed": seed},
        all(fit.converged for fit in fits.values()),
        [*log.notes, *_fit_warnings(fits), *_warnings(values, correlations, draws)],
    )


def _check_bonds(log: Log) -> None:
    if not len(log.sightings.bonds.start):
        remedy = "Give a row for each of the two, and name the other in the partner column of at least one."
        raise DataError(Fault("no pair was seen together", Span(log.source), remedy))


def _correlation(name: str, found: float, bounds: tuple[float, float], size: int, drawn: Floats) -> dict[str, Any]:
    """`drawn` is (at the estimates or under the null, draw)."""
    on_bound = min(abs(found - bound) for bound in bounds) < 1e-8
    return {
        "name": name,
        "estimate": found,
        **summarise(found, *drawn),
        "minimum": bounds[0],
        "maximum": bounds[1],
        "sample_size": size,
        "draws": int((~np.isnan(drawn)).sum(axis=1).min()),
        "chat": 2 ** float(np.maximum(0, found)),
        "status": "confounded" if math.isnan(found) else "boundary" if on_bound else "ok",
    }


def _corrected(fit: "Fit", chats: Mapping[str, float]) -> dict[str, Any]:
    """A rate that pools the sexes has its variance multiplied by its c-hat (eq. 3.20 and 3.21)."""
    rows, unit = [], Ranges(np.zeros(1), np.ones(1), np.zeros(1, dtype=bool))
    for found in (found for found in fit.outcome.estimates if found.row.kind == "parameter"):
        chat = 1.0 if "sex" in found.row.index else chats[found.row.name]
        se = found.se * math.sqrt(chat)
        lower, upper = (float(end[0]) for end in unit.wald(np.array([found.estimate]), np.array([se])))
        before = {"se": found.se, "lower": found.lower, "upper": found.upper}
        rows.append(found.to_dict() | {"se": se, "lower": lower, "upper": upper, "chat": chat, "uncorrected": before})
    return {"model": fit.model.name, "fit": fit.statistics, "estimates": rows}


def _fit_warnings(fits: Mapping[str, "Fit"]) -> Iterator[str]:
    for name, fit in fits.items():
        yield from (f"In {name}: {warning}" for warning in fit.outcome.warnings)


def _warnings(values: Values, correlations: list[dict[str, Any]], draws: int) -> Iterator[str]:
    if min(values.p) < _LOW_RECAPTURE:
        yield (
            f"Recapture is low ({values.p.female:.2f} for females, {values.p.male:.2f} for males). At 0.45, Draghici "
            "(2023) found gamma biased by up to 0.2, its interval too wide, and both tests weak."
        )
    for row, event, rates in zip(correlations, ("recapture", "survival"), (values.p, values.phi), strict=True):
        name, size = row["name"], row["sample_size"]
        if row["status"] == "confounded":
            why = (
                f"{event} is estimated at 0 or 1, which leaves nothing to correlate"
                if math.isnan(rates.bounds[0])
                else "no pair was known to be alive on an occasion after it was seen together, and on a later one"
            )
            yield f"There is no estimate of {name}: {why}."
            continue
        if size < _FEW[name]:
            yield (
                f"There are few pairs: {name} rests on {size} observations. With fewer than about {_FEW[name]} it is "
                "imprecise, and a test that finds nothing means little."
            )
        if row["status"] == "boundary":
            yield (
                f"The estimate of {name} is at the limit that the rates of {event} allow. Its interval and its c-hat "
                "are not to be relied on."
            )
        if draws - row["draws"] > _MOST_FAILED * draws:
            yield f"Only {row['draws']} of {draws} bootstrap draws gave an estimate of {name}; the rest are left out."
