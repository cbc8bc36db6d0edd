"""Simulated data as an analyst would have recorded them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mrdsl.data.dataset import Data
from mrdsl.data.records import NOT_LOOKED_FOR
from mrdsl.errors import DataError, Fault, nearest
from mrdsl.inference.simulation.design import column_of
from mrdsl.workflows.studies.settings import Recode


def recode(data: Data, copies: Sequence[Recode], unseen: str) -> Data:
    """Each row gives one animal for each of `copies`. A code that a copy does not name becomes `unseen`, and an animal
    that is then never seen is left out. The first of the data's codes is its own for "not seen"."""
    if not copies:
        return data
    _check(data, copies)
    codes = tuple(dict.fromkeys([unseen, *(code for copy in copies for code in copy.codes.values())]))
    tables = [[*(codes.index(copy.codes.get(code, unseen)) for code in data.codes), NOT_LOOKED_FOR] for copy in copies]
    histories = np.concatenate([np.array(table, dtype=np.int16)[data.histories] for table in tables])
    seen = np.flatnonzero((histories > 0).any(axis=1))
    if not seen.size:
        raise DataError(Fault("no animal is left after `recode`", None, "Name the codes that are to be kept."))
    copy_of, row = np.divmod(seen, len(data.counts))
    kept = data.take(row)
    added = {name: column_of([copy.columns[name] for copy in copies]).take(copy_of) for name in copies[0].columns}
    return replace(kept, codes=codes, histories=histories[seen], columns={**kept.columns, **added})


def _check(data: Data, copies: Sequence[Recode]) -> None:
    for copy in copies:
        for code in (code for code in copy.codes if code not in data.codes[1:]):
            raise DataError(
                Fault(f"the generator has no sighting with code '{code}'", None, nearest(code, data.codes[1:]))
            )
        if copy.columns.keys() != copies[0].columns.keys():
            raise DataError(Fault("the tables of `recode` add different columns", None, "Give each the same names."))
