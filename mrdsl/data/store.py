"""Data as JSON values, exactly, for saved fits."""

from dataclasses import asdict
from typing import Any

import numpy as np

from mrdsl.data.dataset import Data
from mrdsl.data.layouts.values import text_array
from mrdsl.data.records import Column, Reading
from mrdsl.data.timeline import Timeline
from mrdsl.errors import DataError, Fault, Span


def to_json(data: Data) -> dict[str, Any]:
    return {
        "format": 2,
        "source": data.source,
        "codes": list(data.codes),
        **{name: getattr(data, name).tolist() for name in ("histories", "counts", "lost", "lines")},
        "time": asdict(data.time),
        "columns": {name: _column_json(column) for name, column in data.columns.items()},
        "occasion_columns": {name: _column_json(column) for name, column in data.occasion_columns.items()},
        "notes": list(data.notes),
        "reading": asdict(data.reading),
    }


def _column_json(column: Column) -> dict[str, Any]:
    return {
        "text": None if column.text is None else column.text.tolist(),
        "numbers": None if column.numbers is None else [None if x != x else x for x in column.numbers.tolist()],
        "order": None if column.order is None else list(column.order),
        "doubt": None if column.doubt is None else asdict(column.doubt),
    }


def from_json(stored: Any) -> Data:
    try:
        stored = _from_format_1(stored) if stored["format"] == 1 else stored
        if stored["format"] != 2:
            raise ValueError("it is of a later format")
        data = Data(
            tuple(stored["codes"]),
            np.array(stored["histories"], np.int16),
            np.array(stored["counts"], float),
            np.array(stored["lost"], bool),
            np.array(stored["lines"], int),
            _timeline(**stored["time"]),
            {name: _column(column) for name, column in stored["columns"].items()},
            {name: _column(column) for name, column in stored["occasion_columns"].items()},
            stored["source"],
            tuple(stored["notes"]),
            Reading(**stored["reading"] | {"left_out": tuple(stored["reading"].get("left_out", ()))}),
        )
        sizes = {*map(len, (data.counts, data.lost, data.lines)), *(len(c.words()) for c in data.columns.values())}
        in_range = data.histories.min() >= -1 and data.histories.max() < len(data.codes) and (data.counts > 0).all()
        if data.histories.ndim != 2 or sizes != {len(data.histories)} or not in_range:
            raise ValueError("its parts do not fit together")
    except (AssertionError, AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
        cause = f"the saved data cannot be read ({error})"
        raise DataError(Fault(cause, None, "Fit the model again from the original file.")) from None
    return data


def _from_format_1(stored: Any) -> Any:
    """It kept the intervals and the labels apart, and had no interval after the last occasion."""
    reading = dict(stored["reading"])
    del reading["intervals_given"]
    intervals, labels = stored["intervals"], reading.pop("labels")
    time = {"count": len(intervals) + 1, "lengths": intervals, "labels": labels, "dummy": None}
    return stored | {"format": 2, "time": time, "reading": reading}


def _timeline(count: int, lengths: list[float] | None, labels: list[str], dummy: str | None) -> Timeline:
    return Timeline(count, None if lengths is None else tuple(map(float, lengths)), tuple(labels), dummy)


def _column(stored: Any) -> Column:
    text, numbers, order, doubt = (stored[key] for key in ("text", "numbers", "order", "doubt"))
    return Column(
        None if text is None else text_array(text, np.arange(len(text))),
        None if numbers is None else np.array(numbers, float),
        None if order is None else tuple(order),
        doubt and Fault(doubt["cause"], doubt["span"] and Span(**doubt["span"]), doubt["remedy"]),
    )
