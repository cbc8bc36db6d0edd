"""Small data sets and direct calls of the backends, for tests."""

import numpy as np

from mrdsl.bind.centre import central
from mrdsl.bind.derive.listing import list_rows
from mrdsl.data.dataset import Data
from mrdsl.data.records import Column
from mrdsl.data.timeline import Timeline
from mrdsl.inference.backend import load_backend


def data_of(model, rows, intervals=None, occasion=None, **columns):
    """`rows` is a dict or list of (history, count), with codes of one character. A negative count is a loss."""
    rows = list(rows.items() if isinstance(rows, dict) else rows)
    codes = model.graph.codes
    histories = np.array([[-1 if code == "." else codes.index(code) for code in history] for history, _ in rows])
    counts = np.array([count for _, count in rows], dtype=float)

    def column(values):
        text = np.array([str(value) for value in values])
        return Column(text, None if isinstance(values[0], str) else np.array(values, dtype=float))

    return Data(
        codes,
        histories,
        abs(counts),
        counts < 0,
        np.arange(1, len(rows) + 1),
        Timeline(histories.shape[1], None if intervals is None else tuple(map(float, intervals))),
        {name: column(values) for name, values in columns.items()},
        {name: column(values) for name, values in (occasion or {}).items()},
    )


def random_theta(problem, seed=0):
    return central(problem) + np.random.default_rng(seed).uniform(-1, 1, len(problem.layout.roles))


def evaluated(model, problem, backend, theta):
    """The log-likelihood, and each row's value by its label."""
    found = load_backend(backend).evaluate(model.module(backend), problem, theta[None])
    labels = [row.label for row in list_rows(problem, model.derive)]
    return found.log_likelihood[0], dict(zip(labels, found.rows[0], strict=True))


def rows_of(fit):
    return {estimate.row.label: estimate for estimate in fit.outcome.estimates}
