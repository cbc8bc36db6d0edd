"""mrdsl study."""

import argparse
import sys
from pathlib import Path

from mrdsl.cli.options import add_common, add_executor_options, print_json, warn, whole
from mrdsl.errors import Fault, MrdslError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE.toml", help="the study")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the results; run again to resume")
    parser.add_argument("--replicates", type=whole(1), metavar="N", help="in place of the file's number")
    parser.add_argument(
        "--only", action="append", default=[], metavar="TEXT", help='part of the grid: "scenario=2,7", "true.phi=0.5"'
    )
    add_executor_options(parser)
    add_common(parser, out=False)


def run(args: argparse.Namespace) -> int:
    from mrdsl.workflows.studies.folder import open_journal
    from mrdsl.workflows.studies.rehearse import rehearse
    from mrdsl.workflows.studies.run import result_of, run_study, tasks_left, write_results
    from mrdsl.workflows.studies.settings import MOST_REPLICATES
    from mrdsl.workflows.studies.study import load_study

    study = load_study(args.file, args.seed)
    points, replicates = study.select(args.only), args.replicates or study.replicates
    if not 0 < len(points) * replicates <= 10 * MOST_REPLICATES:
        remedy = f"Change --only or the replicates, to have from 1 to {10 * MOST_REPLICATES}."
        raise MrdslError(Fault(f"that is {len(points) * replicates} data sets", None, remedy))
    warn(notes := rehearse(study, points))
    with open_journal(args.out, study) as journal:
        tasks = tasks_left(study, points, replicates, journal)
        if journal.records:
            print(f"Resuming: {len(journal.records)} replicates are done, and {len(tasks)} to do.", file=sys.stderr)
        run_study(tasks, journal, args.workers, args.scheduler)

        from mrdsl.workflows.studies.tables import make_tables
        from mrdsl.workflows.studies.text import study_warnings, summary_text

        tables = make_tables(study, journal.records)
        warnings = list(study_warnings(study, tables))
        result = result_of(study, journal, tables, [*notes, *warnings])
        write_results(study, tables, result, args.out)
    if args.json:
        print_json(result)
    else:
        print(f"{args.out}: {result['data_sets']} data sets, in {result['cpu_seconds']:g} s of CPU")
        print(summary_text(study, tables), flush=True)
    warn(warnings)
    return 0 if (tables["fits"]["outcome"] == "ok").all() else 1
