"""Whether a fit that was run again has the numbers that were saved."""

import numpy as np

from mrdsl.errors import listing
from mrdsl.inference.result import Result
from mrdsl.output.saving.record import installed_versions


def difference(saved: Result, again: Result) -> str:
    """In words; empty if each estimate, error and limit is the same to six figures. Where a confounded row ends
    along its ridge is chance, so only its status is compared."""
    old, new = ({e.row.label: e for e in fit.outcome.estimates} for fit in (saved, again))
    changed = [
        label
        for label in old | new
        if label not in old
        or label not in new
        or old[label].status != new[label].status
        or not (
            old[label].status == "confounded"
            or np.allclose(old[label][1:5], new[label][1:5], rtol=1e-6, atol=1e-9, equal_nan=True)
        )
    ]
    if not changed:
        return ""
    both = [label for label in changed if label in old and label in new]
    moves = [f"{label} was {old[label].estimate:.7g} and is {new[label].estimate:.7g}" for label in both[:3]]
    now = installed_versions(saved.versions)
    versions = [
        f"{name} {then} (now {now.get(name)})" for name, then in saved.versions.items() if now.get(name) != then
    ]
    cause = f"It was made with {listing(versions)}." if versions else "Another processor can round otherwise."
    rows = f"Rows that differ from the saved fit in estimate, error or limits: {len(changed)}"
    return f"{rows} ({listing(moves or changed)}). {cause}"
