"""report.html: one file, with its figures inside, that needs no network and runs no script."""

import base64
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from hpcpta.inference import mode_text, noise_models, verdict
from hpcpta.inference.ln_evidence import evidence_text
from hpcpta.parallel.helping import MakeCalls, in_turn
from hpcpta.quantities import Matrix
from hpcpta.report import (
    array_plots,
    detection_text,
    evidence_figures,
    figures,
    findings,
    methods,
    model_figures,
    noise_figures,
    noise_plots,
    residual_plots,
    sensitivity_text,
    source_figures,
)
from hpcpta.report.canvas import FigureSet, file_names, png
from hpcpta.report.citations import citations
from hpcpta.report.for_print import of_report, write_for_print
from hpcpta.report.inputs import Sources, page_stamp, read_sources, stamp
from hpcpta.report.templates import rendered
from hpcpta.store.atomic import make_folder, replacing
from hpcpta.store.report_folder import ReportFiles

FIGURE_SETS: tuple[FigureSet, ...] = (
    figures.of_spectra,
    figures.of_chains,
    evidence_figures.all_of,
    model_figures.all_of,
    source_figures.all_of,
    figures.of_posterior,
    noise_figures.all_of,
)


def write_report(
    folder: Path, drawn: Mapping[str, bytes], make_calls: MakeCalls = in_turn, for_print: bool = False
) -> Path:
    """Write report.html and its figures from the results stored in a folder, and return the page's path.

    `drawn` holds, as PNGs by name, any figures that need not be drawn again. `make_calls` may draw the others on
    several ranks. The files for print are written if `for_print`, or if the folder has some that would be out of date.

    Raises:
        InputError: The folder has no results, or has a report.html that hpcpta did not write.
    """
    files = ReportFiles(folder)
    results_stamp = stamp(folder)
    sources = read_sources(folder)
    page_stamp(folder)  # refuses somebody else's page
    run = sources.run
    draws = sources.read_draws()
    printed = {}
    if for_print or files.printed.exists():
        printed = of_report(sources, draws, FIGURE_SETS, make_calls)
        write_for_print(folder, printed)
    # The amplitudes of all pulsars' noise are the result of a noise analysis. A run's page spares their time.
    is_wanted: dict[FigureSet, bool] = {figures.of_posterior: "contours" not in drawn}
    is_wanted[noise_figures.all_of] = bool(sources.pulsar_folders)
    figure_sets = [figure_set for figure_set in FIGURE_SETS if is_wanted.get(figure_set, True)]
    by_set = make_calls([partial(_as_pngs, figure_set, sources, draws) for figure_set in figure_sets])
    captions = {
        figure_set: {name: caption for name, _, caption in of_set}
        for figure_set, of_set in zip(figure_sets, by_set, strict=True)
    }
    pictures = {**drawn} | {name: picture for of_set in by_set for name, picture, _ in of_set}
    page = rendered(
        "page.html",
        folder,
        stamp=results_stamp,
        run=run,
        detection=sources.detection,
        sensitivity=sources.sensitivity,
        sensitivity_text=sensitivity_text,
        sensitivity_origin=sensitivity_text.origin(sources) if sources.sensitivity else "",
        sensitivity_pictures={
            name: base64.b64encode(path.read_bytes()).decode()
            for name in sensitivity_text.CAPTIONS
            if (path := folder / f"{name}.png").exists()
        },
        draws=draws,
        captions=captions[model_figures.all_of],
        source_captions=captions[source_figures.all_of],
        noise_captions=captions.get(noise_figures.all_of, {}),
        pulsar_folders=sources.pulsar_folders,
        methods=methods.paragraphs(sources, draws),
        printed=printed.keys(),
        stems=file_names(pulsar.name for pulsar in run.metadata.pulsars) if run else {},
        source_figures=source_figures,
        stored=findings.by_severity(sources),
        verdict=verdict,
        mode_text=mode_text,
        chosen=sources.noise_models,
        noise_models=noise_models,
        evidence_text=evidence_text,
        abnormal=noise_plots.abnormal(run.noise) if run else [],
        findings=findings,
        citations=citations(sources),
        arrays=array_plots.arrays_section(run) if run else None,
        noise_panels=noise_plots.panels,
        detection_text=detection_text,
        pictures={name: base64.b64encode(png).decode() for name, png in pictures.items()},
        panels=residual_plots.panels(run.metadata.pulsars) if run else [],
    )
    outputs = {files.parts / f"{name}.png": png for name, png in pictures.items()}
    if run:
        outputs[files.parts / "residuals.svg"] = residual_plots.sheet(run.metadata.pulsars)
    outputs[files.page] = page
    make_folder(files.parts)
    for path, content in outputs.items():
        with replacing(path) as file:
            file.write(content)
    return files.page


def _as_pngs(figure_set: FigureSet, sources: Sources, draws: Mapping[str, Matrix]) -> list[tuple[str, bytes, str]]:
    """Return a name, a PNG and a caption for each figure of a set."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # in a name. The page's text has it right
        return [(name, png(plot.figure), caption) for name, plot, caption in figure_set(sources, draws)]
