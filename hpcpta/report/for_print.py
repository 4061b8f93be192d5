"""A report's figures, tables and methods as files for a paper. They take longer than the page, so a run leaves them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcpta.parallel.helping import MakeCalls
from hpcpta.quantities import Matrix
from hpcpta.report import array_plots, findings, marginals, methods, pulsar_figures, tables
from hpcpta.report.canvas import Captioned, FigureSet, Plot, file_names, page_name
from hpcpta.report.inputs import Run, Sources
from hpcpta.report.journal import journal_style, pdf
from hpcpta.report.latex import escaped, typeset
from hpcpta.report.limits import parameter_limits
from hpcpta.report.numbers import csv_bytes
from hpcpta.store.atomic import make_folder, replacing, write_document, writing
from hpcpta.store.backend_residuals import BackendResiduals, read_backend_residuals
from hpcpta.store.report_folder import ReportFiles
from hpcpta.store.side_files import read_side_file

MOST_MARGINALS = 32  # in one figure, which then fills a page

Files = dict[str, bytes]  # by their paths within the folder `report`


def of_report(
    sources: Sources, draws: Mapping[str, Matrix], figure_sets: Sequence[FigureSet], make_calls: MakeCalls
) -> Files:
    """Return all the files for print of a report's run and detection. `make_calls` may draw them on several ranks."""
    calls = [partial(_of_figure_set, figure_set, sources, draws) for figure_set in (*figure_sets, _marginals)]
    files: Files = {}
    if run := sources.run:
        series = _residuals(sources, run)
        arrays = array_plots.arrays_section(run)
        for name, stem in file_names(series).items():
            calls.append(partial(_of_pulsar, stem, series[name], run.noise.get(name), arrays.colours if arrays else {}))
        files["methods.tex"] = _methods(sources, draws)
    for drawn in make_calls(calls):
        files |= drawn
    return files | of_tables(tables.of_report(sources, draws))


def of_plots(plots: Iterable[tuple[str, Plot]]) -> Files:
    """Return each named plot's PDF and CSV. The plots must be drawn only as they are asked for, as by a generator."""
    files: Files = {}
    with journal_style():
        for name, plot in plots:
            files |= {f"{name}.pdf": pdf(plot.figure), f"{name}.csv": csv_bytes(plot.numbers)}
    return files


def of_tables(all_tables: Iterable[tables.Table]) -> Files:
    """Return each table's LaTeX and CSV."""
    return {name: content for table in all_tables for name, content in table.files().items()}


def write_for_print(folder: Path, files: Files) -> None:
    """Write the files for print of an output folder with their list, and remove any that no longer apply."""
    report = ReportFiles(folder)
    outdated = set(read_side_file(report.printed, ["files"]).get("files", ())) - files.keys()
    make_folder(report.parts)
    for name, content in files.items():
        make_folder((report.parts / name).parent)
        with replacing(report.parts / name) as file:
            file.write(content)
    for path in (*report.parts.glob("*.*"), *report.parts.glob("pulsars/*")):
        if path.relative_to(report.parts).as_posix() in outdated:
            with writing(path):
                path.unlink()
    write_document(report.printed, {"files": sorted(files)})


def _of_figure_set(figure_set: FigureSet, sources: Sources, draws: Mapping[str, Matrix]) -> Files:
    """Return the PDFs and CSVs of one set of a report's figures."""
    return of_plots((name, plot) for name, plot, _ in figure_set(sources, draws))


def _of_pulsar(
    stem: str, series: Sequence[BackendResiduals], noise: Mapping[str, Any] | None, colours: Mapping[str, str]
) -> Files:
    """Return the PDFs and CSVs of one pulsar, whose names begin with `stem`."""
    plots = pulsar_figures.all_of(series[0].pulsar, series, noise, colours)
    return of_plots((f"pulsars/{stem}_{name}", plot) for name, plot in plots)


def _marginals(sources: Sources, draws: Mapping[str, Matrix]) -> Iterable[Captioned]:
    """Yield the posterior of each common parameter, or of each parameter of a single pulsar, in pages of panels."""
    if not (run := sources.run):
        return
    is_alone = len(run.metadata.pulsars) == 1
    names = list(run.result.parameters) if is_alone else run.result.summary["common_parameters"]
    limits = parameter_limits(run, draws, names)
    truths = {name: run.result.parameters[name].get("truth") for name in names}
    marks = {name: marginals.marks_of(name, draws[name], truths[name], limits) for name in names}
    prefix = f"{run.metadata.pulsars[0].name}_" if is_alone else ""
    for page, first in enumerate(range(0, len(names), MOST_MARGINALS), 1):
        plot = marginals.histograms(names[first : first + MOST_MARGINALS], draws, marks, prefix)
        yield page_name("marginals", page), plot, ""


def _residuals(sources: Sources, run: Run) -> dict[str, list[BackendResiduals]]:
    """Return each pulsar's residuals by backend. Where the folder lacks those, they are the page's, of all backends."""
    by_pulsar = defaultdict(list)
    for folder in sources.pulsar_folders.values() or [run.result.folder]:
        for series in read_backend_residuals(ReportFiles(folder).residuals):
            by_pulsar[series.pulsar].append(series)
    return {
        pulsar.name: by_pulsar.get(pulsar.name)
        or [BackendResiduals(pulsar.name, "", *np.array([pulsar.mjd, pulsar.residuals_us, pulsar.errors_us]))]
        for pulsar in run.metadata.pulsars
    }


def _methods(sources: Sources, draws: Mapping[str, Matrix]) -> bytes:
    """Return the statement of the model as LaTeX. It ends with whatever puts the result in doubt."""
    lines = [
        rf"\paragraph{{{escaped(title)}}} {typeset(text)}" for title, text in methods.paragraphs(sources, draws).items()
    ]
    stored = findings.by_severity(sources)
    for severity, title in (("accepted", "Checks that were overruled"), ("unreliable", "Not yet to be trusted")):
        if stored[severity]:
            lines.append(rf"\paragraph{{{title}}} {escaped(' '.join(map(str, stored[severity])))}")
    return "\n\n".join(lines).encode() + b"\n"
