"""The largest data that are read."""

from mrdsl.errors import DataError, Fault, Span

MOST = {
    "bytes": 1_000_000_000,
    "rows": 10_000_000,
    "columns": 10_000,
    "cells": 200_000_000,
    "occasions": 2_000,
    "different codes": 1_000,
}


def check_size(size: float, what: str, source: str) -> None:
    if size > MOST[what]:
        cause = f"this has more than {MOST[what]:,} {what}, which is the most that can be read"
        remedy = (
            "Check that it is the right file. Like histories can share a row with a count; occasions can be pooled."
        )
        raise DataError(Fault(cause, Span(source), remedy))
