"""Figures as PDF with their numbers, and tables as LaTeX."""

import csv
import io
import re

import numpy as np
import pytest

from hpcpta.report.canvas import literal
from hpcpta.report.journal import journal_figure, journal_style, legend_above, save_figure
from hpcpta.report.latex import Latex, escaped, latex_table, measurement, number
from hpcpta.report.numbers import csv_bytes, stacked


def test_a_figure_is_a_column_wide_with_its_fonts_and_numbers(tmp_path):
    for stem in ("first.v1", "second"):
        with journal_style():
            figure = journal_figure()
            axes = figure.subplots()
            axes.plot([1, 2], [3, 4], label=literal(r"$\nonsense{$ \$ log₁₀"))
            axes.set_xlabel("log₁₀ A  (10⁻³⁰)")
            legend_above(axes)
            save_figure(figure, tmp_path / stem, {"x": [1, 2], "y": np.array([3.0, 4.0])})
    content = (tmp_path / "first.v1.pdf").read_bytes()
    assert float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", content)[1]) == pytest.approx(3.35 * 72)
    assert b"/FontFile2" in content
    assert b"/Type3" not in content
    assert content == (tmp_path / "second.pdf").read_bytes()
    assert axes.get_xlabel() == r"$\log_{10} A$  (10$^{-30}$)"
    assert axes.get_legend().get_window_extent().y0 >= axes.get_window_extent().y1
    assert (tmp_path / "second.csv").read_text() == "x,y\n1,3.0\n2,4.0\n"


def test_series_are_stacked_and_text_is_no_formula():
    series = {"=1+1": {"x": [1, 2], "-y": [-0.123456789, np.nan]}, "a\r=b": {"x": 5}, "none": {"x": []}}
    rows = list(csv.reader(io.StringIO(csv_bytes(stacked(series)).decode(), newline="")))
    assert rows == [["series", "x", "'-y"], ["'=1+1", "1", "-0.1234568"], ["'=1+1", "2", ""], ["a\r=b", "5", ""]]


def test_text_is_escaped_for_latex():
    assert escaped(r"\input{x}_50% & $") == r"\textbackslash{}input\{x\}\_50\% \& \$"
    assert escaped("Bécsy\n\n^^5c 星 a--b") == r"B\'{e}csy \textasciicircum{}\textasciicircum{}5c {[U+661F]} a-{}-b"
    assert escaped("J1909-3744, B1937-21.") == "J1909$-$3744, B1937$-$21."
    assert escaped("J1909-3744_efac J1909-3744.par") == r"J1909-3744\_efac J1909-3744.par"
    assert escaped(Latex("$x$")) == "$x$"


def test_numbers_are_set_as_formulae():
    assert number(-2.4e-15) == r"$-2.4\times 10^{-15}$"
    assert measurement(-14.19, -14.44, -13.97) == "$-14.19^{+0.22}_{-0.25}$"
    assert measurement(2.4e-15, 1.8e-15, 3.1e-15) == r"$2.4^{+0.7}_{-0.6}\times 10^{-15}$"


def test_a_long_table_goes_on_in_another():
    text = latex_table(["name", "n"], [[f"[a_{row}", row] for row in range(50)], "100%", "my table")
    assert text.count(r"\begin{tabular}") == 2
    assert len(re.findall(r"^\{\[\}a\\_\d+ & \$\d+\$ \\\\$", text, re.MULTILINE)) == 50
    assert r"\caption{100\%}\label{tab:my-table}" in text
