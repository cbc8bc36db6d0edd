"""A data set as users meet it: the records, and the ways of showing them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from mrdsl.data.records import Records

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Data(Records):
    """Capture histories, as `mrdsl.read` gives them. Use `animals`, `occasions`, `codes`, `notes` and `to_frame`.

    >>> data.occasions
    5
    """

    def to_frame(self) -> "pd.DataFrame":
        """The rows as a DataFrame of `ch`, `freq` (negative for animals not released) and the covariates.

        >>> list(data.to_frame().columns)
        ['ch', 'freq', 'sex']
        """
        from mrdsl.data.write import to_frame

        return to_frame(self)

    def __repr__(self) -> str:
        from mrdsl.data.summary import headline

        return f"<Data {headline(self)}>"

    def _repr_html_(self) -> str:
        from mrdsl.data.summary import summary_html

        return summary_html(self)
