"""Histories that a user gives, at values that the user gives."""

from typing import Any

import numpy as np

from mrdsl.arrays import Floats
from mrdsl.bind.flocks.limits import require_independent
from mrdsl.bind.problem import Problem
from mrdsl.data.coding import for_codes
from mrdsl.data.dataset import Data
from mrdsl.data.records import NOT_LOOKED_FOR
from mrdsl.data.timeline import Timeline
from mrdsl.errors import DataError, Fault, listing
from mrdsl.inference.checked import CheckedSpec, as_data
from mrdsl.inference.result import Result
from mrdsl.inference.simulation.chances import log_probabilities
from mrdsl.inference.simulation.fitted import binder_of, on_its_occasions, truths_of, with_its_levels
from mrdsl.inference.simulation.truth import TrueValues, Truth, checked_truth


def history_probabilities(model: CheckedSpec, histories: Any, true: TrueValues | Result) -> Floats:
    binder = binder_of(true, model) if isinstance(true, Result) else model.binder
    require_independent(binder.needs)
    graph = binder.needs.graph
    if isinstance(histories, list | tuple) and histories and all(isinstance(item, str) for item in histories):
        data = _from_text(list(histories), graph.codes)
        if graph.entry.form == "first_capture" and not (data.histories > 0).any(axis=1).all():
            raise DataError(Fault("a history has no first sighting to condition on", None, "Give it one."))
    else:
        data = for_codes(as_data(histories), graph.codes, graph.stand_ins)
    if isinstance(true, Result):
        with with_its_levels(true):
            problem, truths = truths_of(true, binder.unchecked(on_its_occasions(true, data)))
    else:
        problem = binder.unchecked(data, any_release=True)
        truths = [checked_truth(problem, true)]
    chances = [np.exp(log_probabilities(problem, truth, problem.histories)) for truth in truths]
    return np.mean(chances, axis=0)[problem.history_of_row]


def bound_with(model: CheckedSpec, data: Data, true: TrueValues | Result) -> tuple[CheckedSpec, Problem, list[Truth]]:
    """The model as the data or the fit have it, their problem, and the values over which to average."""
    if isinstance(true, Result):
        with with_its_levels(true):
            return true.model, *truths_of(true, binder_of(true, model).bind(on_its_occasions(true, data)))
    problem = model.bind(data)
    return model.suited(data), problem, [checked_truth(problem, true)]


def _from_text(histories: list[str], codes: tuple[str, ...]) -> Data:
    """Unlike a file, these may hold the history of an animal that is never seen."""
    width = len(codes[0]) if len(set(map(len, codes))) == 1 else 1
    places = {code: i for i, code in enumerate(codes)} | dict.fromkeys((".", "." * width), NOT_LOOKED_FOR)
    rows: list[list[int]] = []
    for history in histories:
        words = history.replace(",", " ").split()
        if len(words) == 1:
            words = [words[0][i : i + width] for i in range(0, len(words[0]), width)]
        if not words or not set(words) <= places.keys() or (rows and len(words) != len(rows[0])):
            remedy = f"Histories must be of one length, and hold the model's codes: {listing(codes)}."
            raise DataError(Fault(f"'{history}' is not a history of this model", None, remedy))
        rows.append([places[word] for word in words])
    lines = np.arange(1, len(rows) + 1)
    return Data(
        codes, np.array(rows), lines * 0 + 1.0, lines < 0, lines, Timeline(len(rows[0])), source="the histories"
    )
