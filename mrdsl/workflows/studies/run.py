"""Running what a study's folder lacks, and writing its results."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mrdsl.executor import run_tasks
from mrdsl.inference.estimate import plain
from mrdsl.output.saving.sheets import csv_text
from mrdsl.workflows.studies.folder import Journal
from mrdsl.workflows.studies.paired import run_pairs_replicate
from mrdsl.workflows.studies.replicate import Task, run_replicate
from mrdsl.workflows.studies.study import Point, Study
from mrdsl.writing import write_files

if TYPE_CHECKING:
    from mrdsl.workflows.studies.tables import Tables

# Replicates of a point that are run together: enough to pay for setting it up, and few enough that a study which is
# stopped has gone about as far at every point.
_BLOCK = 25


def tasks_left(study: Study, points: Sequence[Point], replicates: int, journal: Journal) -> list[Task]:
    done = {(record["point"], record["replicate"]) for record in journal.records}
    return [
        Task(study.recipe, point, replicate)
        for start in range(1, replicates + 1, _BLOCK)
        for point in points
        for replicate in range(start, min(start + _BLOCK, replicates + 1))
        if (point.number, replicate) not in done
    ]


def run_study(tasks: Sequence[Task], journal: Journal, workers: int | None, scheduler: str | None) -> None:
    run = run_pairs_replicate if tasks and tasks[0].recipe.pair_draws is not None else run_replicate
    for _, record in run_tasks(run, tasks, workers=workers, scheduler=scheduler, progress="replicates"):
        journal.add(record)


def result_of(study: Study, journal: Journal, tables: "Tables", warnings: Sequence[str]) -> dict[str, Any]:
    """What `mrdsl study --json` prints."""
    parts = {"estimates": "summary", "fits": "summary_fits", "tests": "summary_tests"}
    return {
        "format": 1,
        "study": study.file.path.name,
        "seed": study.recipe.seed,
        "data_sets": len(journal.records),
        "cpu_seconds": round(sum(record["cpu_seconds"] for record in journal.records), 1),
        **{key: plain(tables[name].to_dict("records")) if name in tables else [] for key, name in parts.items()},
        "warnings": list(warnings),
    }


def write_results(study: Study, tables: "Tables", result: dict[str, Any], folder: Path) -> None:
    from mrdsl.workflows.studies.plots import plot_files

    files = {f"{name}.csv": csv_text(table).encode() for name, table in tables.items()}
    files["summary.json"] = (json.dumps(result, indent=2, allow_nan=False) + "\n").encode()
    files |= plot_files(study, tables)
    write_files({folder / name: content for name, content in files.items()})
