"""Tables as CSV that a spreadsheet can open safely."""

import re
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


def _inert(value: Any) -> Any:
    formula = isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value)
    return f"'{value}" if formula and not re.fullmatch(r"[+-]?[0-9]*\.?[0-9]+", value) else value


def csv_text(table: "pd.DataFrame") -> str:
    return table.astype(object).map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\n")
