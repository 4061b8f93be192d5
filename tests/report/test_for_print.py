"""The files for a paper: their numbers against the results, and their words against the model."""

import csv
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

import hpcpta
from hpcpta.commands.report import report
from hpcpta.report import evidence_figures, figures, methods, noise_figures, pulsar_figures, tables
from hpcpta.report.canvas import file_names
from hpcpta.report.inputs import read_sources
from hpcpta.store.backend_residuals import BackendResiduals
from tests.helpers.support import ROOT, small_run

ODD_PULSAR = r"=$\frac{$ & 50%_脉"
ODD_BACKEND = r"_a$\b{$#"


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def column(found, name):
    return np.array([float(row[name]) for row in found])


def stated(folder):
    sources = read_sources(folder)
    return " ".join(methods.paragraphs(sources, sources.read_draws()).values()).replace("\N{MINUS SIGN}", "-")


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    """A run without a background, on two pulsars with two backends and two TOAs a day, and its files for print."""
    folder = tmp_path_factory.mktemp("limited")
    rng = np.random.default_rng(1)
    lines = ["pulsar,mjd,residual_us,error_us,ra_deg,dec_deg,backend,freq_mhz"]
    for index, name in enumerate((ODD_PULSAR, "B")):
        for day in range(40):
            for error, mhz in ((1, 800), (2, 1400)):
                mjd = 55000.2 + 50 * day + mhz / 1e4
                backend = ODD_BACKEND if day % 2 else "plain"
                lines.append(f"{name},{mjd},{error * rng.normal()},{error},{70 * index},10,{backend},{mhz}")
    (folder / "array.csv").write_text("\n".join(lines), encoding="utf-8")
    own = {"dm_gp": {"frequencies": 5, "gamma": 2.0}, "white": {"efac": 1.1}}
    model = {"gw": {"frequencies": 4, "log10_A": {"linear_exp": [-18, -11]}}, "pulsars": {"B": own}}
    given = {"data": {"files": [str(folder / "array.csv")]}, "model": model}
    given["sampler"] = {"chains": 2, "burn_in": 100, "draws": 300}
    hpcpta.run(given, folder / "out")
    assert not list(folder.rglob("*.pdf")) and "hpcpta report</code>" in (folder / "out/report.html").read_text()
    report(folder / "out")
    return folder / "out"


def test_every_figure_has_a_pdf_of_a_journals_width_and_a_csv(limited):
    parts = limited / "report"
    pdfs = list(parts.rglob("*.pdf"))
    assert {path.stem for path in parts.glob("*.png")} < {path.stem for path in pdfs}
    assert len(list(parts.glob("pulsars/*_residuals.pdf"))) == 2
    for path in pdfs:
        width_in = float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", path.read_bytes())[1]) / 72
        assert round(width_in, 2) == (3.35 if path.stem in ("contours", "spectrum") else 7.1)
        assert rows(path.with_suffix(".csv"))
    links = re.findall(r'href="(report/[^"]+)"', (limited / "report.html").read_text())
    assert len(links) > 20 and all((limited / link).exists() for link in links)


def test_a_limit_is_drawn_and_tabled_as_one(limited):
    result = hpcpta.load(limited)
    limit = np.log10(result.summary["upper_limit"]["value"])
    marks = {row["series"]: row for row in rows(limited / "report/contours.csv")}
    assert float(marks["95% limit"]["y"]) == pytest.approx(limit)
    assert float(marks["\N{GREEK SMALL LETTER GAMMA} = 13/3"]["x"]) == pytest.approx(13 / 3)
    assert rf"$\log_{{10}} A$ & $<{limit:.2f}$" in (limited / "report/parameters.tex").read_text()

    spectrum = rows(limited / "report/spectrum.csv")
    assert not any(row["log10_rho_median"] for row in spectrum)
    hz, year_s = column(spectrum, "freq_hz"), 365.25 * 86400
    amplitude, gamma = (result.draws(name).reshape(-1, 1) for name in ("gw_log10_A", "gw_gamma"))
    variances = 100**amplitude / (12 * np.pi**2) * (hz * year_s) ** -gamma * year_s**3 * hz[0]
    expected = np.quantile(np.log10(variances) / 2, 0.95, axis=0)
    np.testing.assert_allclose(column(spectrum, "log10_rho_limit_95"), expected, atol=0.03)


def test_a_comparison_gives_a_limit_as_one(limited, tmp_path):
    limit = np.log10(hpcpta.load(limited).summary["upper_limit"]["value"])
    comparison = hpcpta.compare([limited, ROOT / "tests/format_1/blocked"], tmp_path)
    assert comparison["runs"][0]["parameters"]["gw_log10_A"]["limit_95"] == pytest.approx(limit)
    assert f"$<{limit:.2f}$" in next(tables.of_comparison(comparison)).files()["runs.tex"].decode()
    assert f"&lt; \N{MINUS SIGN}{-limit:.4g}" in (tmp_path / "report.html").read_text()


def test_an_amplitude_with_too_few_draws_for_a_limit_gets_no_median(limited):
    sources = read_sources(limited)
    draws = sources.read_draws()
    draws["B_dm_gp_log10_A"] = np.linspace(-20, -14, 40).reshape(2, 20)
    numbers = noise_figures.by_pulsar(sources.run, draws, "dm_gp", ["B"]).numbers
    assert "log10_A" not in numbers and numbers["log10_A_limit_95"] == [None] and numbers["log10_A_q05"][0] < -19
    [table] = (table for table in tables.of_report(sources, draws) if table.name == "pulsar_parameters")
    assert table.rows[0][2].endswith(r"$^\dagger$") and "A dagger marks" in table.caption


def test_a_pulsar_with_many_signals_has_its_noise_on_several_pages(limited):
    noise = read_sources(limited).run.noise["B"]
    noise["curves"] = {f"signal {number}": noise["curves"]["dm_gp"] for number in range(9)}
    series = [BackendResiduals("B", "", *np.ones((3, 2)).cumsum(axis=1))]
    pages = {name: plot.figure for name, plot in pulsar_figures.all_of("B", series, noise, {}) if "noise" in name}
    assert {name: len(figure.axes) for name, figure in pages.items()} == {"noise": 6, "noise_2": 5}
    assert max(figure.get_figheight() for figure in pages.values()) < 8.5


def test_no_legend_lies_over_a_frame(limited):
    sources = read_sources(limited)
    for figure_set in (figures.of_posterior, figures.of_spectra):
        [(_, plot, _)] = figure_set(sources, sources.read_draws())
        plot.figure.draw_without_rendering()
        [box] = (axes.get_legend().get_window_extent() for axes in plot.figure.axes if axes.get_legend())
        assert not any(box.overlaps(axes.get_window_extent()) for axes in plot.figure.axes)
        assert box.x0 >= 0 and box.x1 <= plot.figure.bbox.x1 and box.y1 <= plot.figure.bbox.y1


def test_residuals_are_daily_means_by_backend(limited):
    toas = [row for row in rows(limited.parent / "array.csv") if row["pulsar"] == "B"]
    mjd, residuals, errors = (column(toas, name) for name in ("mjd", "residual_us", "error_us"))
    residuals -= np.polynomial.Polynomial.fit(mjd, residuals, 2, w=1 / errors)(mjd)
    means = residuals.reshape(-1, 2) @ [0.8, 0.2]
    found = rows(limited / "report/pulsars/B_residuals.csv")
    for backend, expected in (("plain", means[::2]), (ODD_BACKEND, means[1::2])):
        of_backend = [row for row in found if row["backend"] == backend]
        np.testing.assert_allclose(column(of_backend, "residual_us"), expected, atol=1e-5)
        np.testing.assert_allclose(column(of_backend, "error_us"), 0.8**0.5, rtol=1e-6)


def test_the_model_is_stated_and_names_stay_text(limited):
    text = stated(limited)
    for words in (
        "160 times of arrival (TOAs) of 2 pulsars",
        "a quadratic in time for both pulsars",
        "the first 4 harmonics of 1/T, with T = 5.34 yr",
        "They span 5.34 yr",
        f"sampled with hpcpta {hpcpta.__version__},",
        "Hellings-Downs",
        "log₁₀ A is in [-18, -11], with a prior that is flat in the amplitude itself",
        "fixed at given values, from 1 to 1.1",
        "dispersion-measure noise in B (5 harmonics of 1/T",
        "log₁₀ A is uniform in [-20, -11]; \N{GREEK SMALL LETTER GAMMA} is fixed at 2",
    ):
        assert words in text
    assert re.search(r"the slowest parameter, [^_,]+ of the [^_,]+, has", text)
    assert r"=\$\textbackslash{}frac\{\$ \& 50\%\_{[U+8109]} &" in (limited / "report/pulsars.tex").read_text()
    assert f"'{ODD_PULSAR}" in [row["Pulsar"] for row in rows(limited / "report/pulsars.csv")]
    assert list(file_names(["../a", "A", "a", "-x"]).values()) == ["___a", "A", "a-2", "_x"]


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="there is no pdflatex on the PATH")
def test_latex_sets_every_table_without_a_package(limited, tmp_path):
    body = "".join(path.read_text(encoding="ascii") for path in sorted(limited.glob("report/*.tex")))
    (tmp_path / "paper.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}")
    subprocess.run(["pdflatex", "-halt-on-error", "-interaction=batchmode", "paper.tex"], cwd=tmp_path, check=True)
    assert (tmp_path / "paper.pdf").stat().st_size > 10_000


@pytest.mark.long
def test_an_extended_run_renews_its_files_for_print(tmp_path):
    hpcpta.run(small_run(red_noise=False, draws=10), tmp_path)
    report(tmp_path)
    assert (tmp_path / "report/posterior.pdf").exists()  # The chains are too short for contours.
    result = hpcpta.run(small_run(red_noise=False, draws=40), tmp_path)
    assert (tmp_path / "report/contours.pdf").exists() and not (tmp_path / "report/posterior.pdf").exists()
    medians = [values["median"] for values in result.parameters.values()]
    np.testing.assert_allclose(column(rows(tmp_path / "report/parameters.csv"), "median"), medians, rtol=1e-6)
    assert "HAVE NOT CONVERGED" in (tmp_path / "report/parameters.tex").read_text()


def test_an_earlier_releases_folder_has_its_priors_stated_and_tabled(tmp_path):
    folder = shutil.copytree(ROOT / "tests/format_1/blocked", tmp_path / "old")
    text = stated(folder)
    assert "red_noise_log10_A is uniform in" in text and "Give the run's command again" in text
    sources = read_sources(folder)
    names = [table.name for table in tables.of_report(sources, sources.read_draws())]
    assert names == ["parameters", "pulsar_parameters", "pulsars"]


def test_a_noise_analysis_has_one_report_of_all_its_pulsars(limited, tmp_path):
    data = {"files": [str(limited.parent / "array.csv")], "accept": ["unconverged"]}
    model = {"red_noise": {"frequencies": 3}, "white": {"efac": {"uniform": [0.5, 2]}, "by": "pulsar"}}
    entries = hpcpta.noise({"data": data, "model": model, "sampler": small_run()["sampler"]}, tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert 'id="noise_red_noise"' in page and page.count("<article>") == 2
    assert "is uniform in [0.5, 2], for each pulsar in both pulsars" in stated(tmp_path)
    assert read_sources(tmp_path).run.result.parameters["B_efac"]["median"] == entries["B_efac"]


def test_a_study_has_a_report_with_its_averages(tmp_path):
    given = small_run(red_noise=False)
    del given["sampler"]
    hpcpta.study(given | {"study": {"realisations": 3, "grid": {"error_ns": [50, 100]}}}, tmp_path)
    snr = column(rows(tmp_path / "results.csv"), "snr").reshape(2, 3)
    averages = rows(tmp_path / "report/averages.csv")
    np.testing.assert_allclose(column(averages, "snr_mean"), snr.mean(axis=1), rtol=1e-6)
    np.testing.assert_allclose(column(averages, "snr_sd"), snr.std(axis=1, ddof=1), rtol=1e-6)
    page = (tmp_path / "report.html").read_text()
    assert 'id="figure-results"' in page and "counts power without correlations" in page
    assert r"$100$ & $" in (tmp_path / "report/averages.tex").read_text()


def test_the_methods_and_the_legend_say_what_the_bins_and_curves_are(limited):
    bins = {"pulsars": 5, "pairs": [3, 3, 4], "a2": 1.7187e-29, "angles_deg": [20, 80, 150]}
    bins |= {"correlations": [0.3, -0.1, 0.2], "covariance": np.eye(3)}
    detection = {"correlations": bins, "noise_marginalised": {}, "point": {"gw_gamma": 3.657}}
    sources = replace(read_sources(limited), detection=detection, sensitivity={"draws": 600, "hubble_km_s_mpc": 67.4})
    text = methods.paragraphs(sources, sources.read_draws())
    assert "10 pairs of 5 pulsars were averaged in 3 bins of angle, with 3 to 4 in each" in text["Detection statistics"]
    assert "Hazboun" in text["Sensitivity"] and "90% intervals" in text["Sensitivity"]
    [axes] = evidence_figures.correlations(detection).figure.axes
    label = axes.get_legend().get_texts()[0].get_text()
    assert "one draw: A² = 1.72\N{MULTIPLICATION SIGN}10⁻²⁹" in label and label.endswith("= 3.66")
