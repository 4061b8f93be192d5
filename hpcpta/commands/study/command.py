"""A parameter study: one measure, on mock arrays over a grid of settings."""

import math
import os
import shutil
import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcpta.analysis.run_file import Source
from hpcpta.analysis.study_cells import Cells, plan_cells
from hpcpta.analysis.study_file import FORECASTS
from hpcpta.analysis.study_variants import has_variants
from hpcpta.commands.study.forecast import write_forecast
from hpcpta.commands.study.forecast_measures import measure_best_hours, measure_optimal_statistic
from hpcpta.commands.study.measures import measure
from hpcpta.commands.study.variants import study_variants
from hpcpta.errors import InputError, OutputError, StoppedError
from hpcpta.findings import Finding, announce, to_json, unreliable, warning
from hpcpta.parallel.shards import Shard, shard_of
from hpcpta.runner.job import Job, long_job, working
from hpcpta.runner.report_recorder import harmless
from hpcpta.store.atomic import json_bytes, make_folder, write_keeping_old
from hpcpta.store.report_folder import ReportFiles
from hpcpta.store.study_folder import CellLog, Key, Record, StudyFiles, StudyGrid
from hpcpta.store.study_table import read_results, write_results
from hpcpta.store.study_tally import Tally, tally


def study(
    study_file: Source, out: str | os.PathLike[str], *, shard: str | tuple[int, int] | None = None, comm: Any = None
) -> Tally:
    """Do the cells that the output folder lacks. Once all are done, write results.csv there.

    A study of variants samples each into a folder of its name, and compares them once all are done.

    Args:
        study_file: The path of a study file, or its tables as a dictionary.
        out: The output folder.
        shard: "I/N" or (I, N), to do only share I of N. In a SLURM job array, the default is the task's share.
        comm: An mpi4py communicator, whose ranks all make the call.
    Returns:
        The whole study's tally: `cells`, `done`, `finished`, `failures` and `stopped_by`.
    Raises:
        InputError: A cell's settings are bad, or the folder holds another study. A cell that fails is only tallied.
        OutputError: The folder cannot be written.
    """
    with working(comm) as ranks:
        is_of_variants = ranks.on_root(lambda: has_variants(study_file))
    if is_of_variants:
        return study_variants(study_file, Path(out), shard, comm)
    files = StudyFiles(Path(out))
    stop_reason = None
    failures = []  # whether each cell that this job has tried has failed
    state = Tally(files.folder, "", 0, 0, {})  # until the cells are known
    with long_job(comm) as job, ExitStack() as stack:
        ranks = job.ranks
        share = ranks.on_root(lambda: shard_of(shard))
        cells = plan_cells(study_file, ranks)
        ranks.on_root(lambda: _prepare_folder(files, cells))
        cell_log = CellLog(files, *share)
        ranks.agree(lambda: stack.enter_context(cell_log.lock) if ranks.is_root else None)
        todo = ranks.on_root(lambda: _cells_to_do(cells, files.read_records(), share))
        group_size = min(cells.group_size, ranks.size)
        whose = f" in shard {share.number}/{share.shards}" if share.shards > 1 else ""
        where = f", on {math.ceil(ranks.size / group_size)} group(s) of {group_size} rank(s)" if todo else ""
        count = len(cells.points) * cells.grid.realisations
        job.say(f"{count:,} cells of {cells.grid.measure}, with {len(todo):,} left to do{whose}{where}.")

        def keep(record: Record) -> None:
            """Append a finished cell's record to the study's log, and note whether it failed."""
            cell_log.append(record)
            failures.append(record.error is not None)

        spent: list[Path] = []  # the folders of checkpoints of this rank's finished cells
        try:
            job.settings = next(iter(cells.points.values())).run_file.settings.sampler
            job.deal("cells", todo, partial(_run_cell, cells, files, spent), keep, group_size)
        except StoppedError as stop:
            stop_reason = str(stop)
        ranks.agree(lambda: _remove_checkpoints(spent))
        state = ranks.on_root(lambda: replace(_conclude(files, cells), _own_failures=sum(failures)))
    return replace(state, stopped_by=stop_reason or job.stopped_by)


def _prepare_folder(files: StudyFiles, cells: Cells) -> None:
    """Make a study's output folder and store its grid there. Raise InputError if the folder holds another study."""
    make_folder(files.folder)
    files.adopt(cells.grid, cells.par_tim_keys)


def _cells_to_do(cells: Cells, records: Mapping[Key, Record], share: Shard) -> list[Key]:
    """Return the cells of this shard that have no result yet, the costliest first.

    Shards take turns down the whole list by cost, so a share does not depend on what is done. Cells that have failed go
    last: one that brings the job down then holds up no other.
    """
    of_shard = sorted(cells.grid.cells(), key=lambda key: -cells.costs[key[0]])[share.number :: share.shards]
    return [key for key in of_shard if key not in records] + [
        key for key in of_shard if key in records and records[key].error
    ]


def _remove_checkpoints(spent: list[Path]) -> None:
    """Delete these folders of finished cells' checkpoints, and empty the list.

    It is called only once their records are in the log, so that a fault in between loses nothing.
    """
    while spent:
        shutil.rmtree(spent.pop(), ignore_errors=True)


def _run_cell(cells: Cells, files: StudyFiles, spent: list[Path], key: Key, job: Job) -> Record:
    """Draw and measure one cell of a study, and return its record, which holds its columns or else its error."""
    _remove_checkpoints(spent)
    began = time.perf_counter()
    group = job.ranks
    try:
        with np.errstate(all="ignore"):
            name = cells.grid.measure
            problem, seed = cells.mock_problem(*key, group, name in FORECASTS, with_residuals=name != "best_hours")
            if name == "optimal_statistic":
                values = measure_optimal_statistic(problem, is_real=cells.real is not None)
            elif name == "best_hours":
                values = measure_best_hours(problem, cells.points[key[0]])
            else:
                values = measure(name, problem, job, files.unfinished, spent)
    except (StoppedError, OutputError):
        raise
    except Exception as error:
        if group.size > 1 and not getattr(error, "on_every_rank", False):
            raise  # the rest of the group cannot be told
        text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        text = text.removeprefix(f"{cells.points[key[0]].run_file.origin}: ")
        return Record(*key, round(time.perf_counter() - began, 4), error=text)
    return Record(*key, round(time.perf_counter() - began, 4), values | {"mock_seed": seed})


def _judge(grid: StudyGrid, records: Mapping[Key, Record]) -> list[Finding]:
    """Return findings about the cells whose posteriors press on a bound, and those that have not converged."""
    rows = [records[key].values for key in grid.cells()]
    findings = []
    if pressed := sum(bool(row.get("at_bounds")) for row in rows):
        problem = f"The posterior presses on a bound of the prior in {pressed:,} cell(s)"
        hint = "The column at_bounds counts such parameters. Widen the priors, if they can be."
        findings.append(warning("prior_bound", f"{problem}. {hint}"))
    # A calibration's chains are short on purpose, and its own verdict judges them.
    if grid.measure != "calibration" and (unconverged := sum(row.get("converged") == 0 for row in rows)):
        problem = f"{unconverged:,} cell(s) have not converged, and have 0 in the column converged"
        findings.append(unreliable("unconverged_chains", f"{problem}. Leave them out, or give them longer chains."))
    return findings


def _conclude(files: StudyFiles, cells: Cells) -> Tally:
    """Return the study's tally. If every cell has been tried, judge the results and write them."""
    grid = cells.grid
    records = files.read_records()
    state = tally(files, grid, records)
    if state.done + len(state.failures) < state.cells or not state.done:
        return state
    result_findings = _judge(grid, records)
    announce(result_findings)
    with files.alone():
        # The stored fingerprint may also have the models of points that have left the grid.
        if replace(files.read_grid(), fingerprint=grid.fingerprint) != grid:
            return state  # a later call has changed the grid, and the results are its to write
        if state.failures:
            write_results(files.partial, grid, records)
            return state
        files.partial.unlink(missing_ok=True)
        shutil.rmtree(files.unfinished, ignore_errors=True)
        if findings := cells.findings + result_findings:
            write_keeping_old(files.findings, json_bytes({"format_version": 1, "findings": to_json(findings)}))
        write_results(files.results, grid, records)
        if grid.measure in FORECASTS:
            write_forecast(files, cells, records)
        elif not files.figure.exists() or files.figure.stat().st_mtime < files.results.stat().st_mtime:
            from hpcpta.report.study_figures import save_study

            save_study(read_results(files.results), grid.measure, grid.axes, files.figure)
        with harmless(ReportFiles(files.folder).page):
            from hpcpta.report.study_page import write_study_report

            write_study_report(files.folder)
    return state
