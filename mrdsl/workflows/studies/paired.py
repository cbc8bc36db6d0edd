"""A replicate of a study of `mrdsl pairs`: animals that find new mates, which no spec describes."""

import math
import time
from typing import TYPE_CHECKING, Any

from mrdsl.errors import Fault, MrdslError, listing
from mrdsl.inference.estimate import plain
from mrdsl.workflows.pairs.analysis import pairs
from mrdsl.workflows.pairs.simulate import simulate_pairs
from mrdsl.workflows.studies.replicate import Record, Task, failure

if TYPE_CHECKING:
    import pandas as pd

_TRUE = ("phi", "p", "rho", "gamma")


def draw_log(task: Task) -> "pd.DataFrame":
    true, design = task.point.true, task.point.design
    sizes = [len(true.get(name, ())) for name in _TRUE]
    if set(true) != set(_TRUE) or max(sizes[2:]) > 1:
        remedy = "Give one value for each; phi and p can have two, the female's first."
        raise MrdslError(Fault(f"a study of pairs has the true values {listing(_TRUE)}, and no others", None, remedy))
    if design.model_fields_set != {"animals", "occasions"} or len(design.animals or ()) != 1:
        remedy = "Give one number for each, and nothing else."
        raise MrdslError(Fault("the design of a study of pairs has `animals` and `occasions`", None, remedy))
    assert design.animals is not None
    return simulate_pairs(
        animals=design.animals[0],
        occasions=design.occasions,
        phi=true["phi"],
        p=true["p"],
        rho=true["rho"][0],
        gamma=true["gamma"][0],
        seed=int(task.rng(1).integers(2**31)),
    )


def run_pairs_replicate(task: Task) -> Record:
    start = time.process_time()
    try:
        fits = _fits(task)
    except MrdslError as error:
        fits = dict.fromkeys(task.recipe.fits, failure(error))
    seconds = round(time.process_time() - start, 4)
    return {"point": task.point.number, "replicate": task.replicate, "cpu_seconds": seconds, "fits": plain(fits)}


def _fits(task: Task) -> dict[str, Record]:
    seed = int(task.rng(2).integers(2**31))
    result = pairs(draw_log(task), draws=task.recipe.pair_draws or 0, seed=seed, workers=1)
    found = result.to_dict()
    common = {"outcome": "ok" if result.converged else "unconverged", "animals": found["data"]["animals"]}
    common["message"] = " ".join(result.warnings)

    def estimate(row: dict[str, Any]) -> tuple[Any, ...]:
        values = task.point.true[row["name"]]
        true = values[0] if len(set(values)) == 1 else math.nan  # The sexes pooled have no one rate.
        return row["name"], true, *(row[key] for key in ("estimate", "se", "lower", "upper", "status"))

    fits = {row["name"]: {"p_value": row["p_value"], "estimates": [estimate(row)]} for row in found["correlations"]}
    pooled = next(model["estimates"] for model in found["models"] if model["model"] == "cjs")
    fits["cjs_corrected"] = {"estimates": [estimate(row) for row in pooled]}
    fits["cjs"] = {"estimates": [estimate(row | row["uncorrected"]) for row in pooled]}
    return {name: common | fit for name, fit in fits.items()}
