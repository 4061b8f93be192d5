"""Tables as people save them: each gives the clean file's pulsars, or a message that names the cause."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpcpta
from hpcpta.data.sources import read_pulsars
from hpcpta.errors import InputError
from tests.helpers.field import GW, assert_close, lnl, refusal
from tests.helpers.support import load_array

HEADER = ["pulsar", "mjd", "residual_us", "error_us", "ra_deg", "dec_deg"]
PLACES = {"J0437-4715": (69.25, -47.25), "J1906-0030": (286.5, -0.51)}
SEXAGESIMAL = {"69.25": "04:37:00.0", "-47.25": "-47:15:00", "286.5": "19:06:00", "-0.51": "-00:30:36.0"}
MJD, RESIDUALS_US, ERRORS_US = 53000.25 + 100 * np.arange(6), [1.5, -0.25, 2.0, -3.125, 0.5, 1.0], [0.5, 1.25] * 3
ROWS = [
    [name, *map(str, (*toa, *place))]
    for name, place in PLACES.items()
    for toa in zip(MJD, RESIDUALS_US, ERRORS_US, strict=True)
]


def text_of(rows=ROWS, header=HEADER, separator=","):
    return "".join(separator.join(row) + "\n" for row in ([header] if header else []) + rows)


def saved(folder, text, name="t.csv", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


def assert_clean(pulsars):
    assert [pulsar.name for pulsar in pulsars] == list(PLACES)
    for pulsar, (ra_deg, dec_deg) in zip(pulsars, PLACES.values(), strict=True):
        x, y, z = pulsar.position
        assert_close(np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arcsin(z)]), [ra_deg, dec_deg], 1e-9)
        assert_close(pulsar.toas_s / 86400, MJD, 1e-9)
        assert_close(pulsar.residuals_s * 1e6, RESIDUALS_US, 1e-9)
        assert_close(pulsar.errors_s * 1e6, ERRORS_US, 1e-9)


def pulsars_of(**data):
    return load_array({"data": data, "model": {}})[1]


CLEAN = text_of()
IN_HOURS = [[SEXAGESIMAL.get(cell, cell) for cell in row] for row in ROWS]
SAVED_AS = {
    "title and comments": "Residuals, by pulsar\n# mjd, residual, error\n\n" + CLEAN.replace("\n", "\n# note\n", 2),
    "header as a comment": "# " + text_of(separator=" "),
    "empty rows": CLEAN.replace("\n", "\n,,,,,\n\n", 3),
    "excel's separator line": "sep=;\n" + text_of(separator=";"),
    "markdown": "```\n" + re.sub(r"(?m)^(.+)$", r"| \1 |", text_of([["---"] * 6, *ROWS], separator=" | ")) + "```\n",
    "units in brackets": text_of(header=["PSR", "MJD", "Residual (\u00b5s)", "Error [usec]", "RA (\u00b0)", "Dec/deg"]),
    "units in brackets among spaces": text_of(
        header=["psr", "mjd (days)", "res (us)", "sigma [us]", "ra (deg)", "dec (deg)"], separator="  "
    ),
    "a row of units": text_of(
        [["", "d", "us", "us", "deg", "deg"], *ROWS], ["pulsar", "mjd", "residual", "error", "ra", "dec"]
    ),
    "two files joined": text_of(ROWS[:6]) + "\ufeff" + text_of(ROWS[6:]),
    "typeset minus signs": CLEAN.replace("-", "\u2212"),
    "small letters in a name": CLEAN.replace("J0437", "j0437", 2).replace("J1906", "PSR J1906"),
    "fortran exponents": CLEAN.replace(",1.5,", ",1.5D+00,"),
    "thousands in the date": re.sub(r"53(\d{3}\.25)", r'"53,\1"', CLEAN),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "a comment after a row": CLEAN.replace("-47.25\n", "-47.25 # checked\n"),
    "the position on the first row alone": text_of([r if i % 6 == 0 else [*r[:4], "", ""] for i, r in enumerate(ROWS)]),
    "sexagesimal": text_of(IN_HOURS, [*HEADER[:4], "RAJ", "DECJ"]),
    "sexagesimal under degrees, which the name settles": text_of(IN_HOURS),
    "sexagesimal with letters": CLEAN.replace("69.25", "4h37m00s").replace("-47.25", "-47\u00b015'00.0"),
    "a column whose name may also mean the pulsar": text_of([[*row, "x"] for row in ROWS], [*HEADER, "name"]),
    "joined files with wordy rows": "".join(
        text_of([[*row, "a long remark on this very observation"] for row in part], [*HEADER, "remark"])
        for part in (ROWS[:6], ROWS[6:])
    ),
    "a quote in a comment": CLEAN.replace("\n", '\n# as agreed, "good ones only\n', 2),
    "an index column": text_of([[str(index), *row] for index, row in enumerate(ROWS)], ["", *HEADER]),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_table_as_people_save_it(tmp_path, way):
    assert_clean(read_pulsars(saved(tmp_path, SAVED_AS[way])))


@pytest.mark.parametrize(
    ("encoding", "title"),
    [("cp437", "M\u00fcller"), ("shift_jis", "\u6b8b\u5dee\u3001"), ("cp1251", "\u0414\u0430\u043d\u043d\u044b\u0435")],
)
def test_a_comment_in_another_code_page_does_no_harm(tmp_path, encoding, title):
    assert_clean(read_pulsars(saved(tmp_path, f"# {title}\n{CLEAN}", encoding=encoding)))


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    separator=st.sampled_from([",", ", ", ";", "\t", "|", " ", "   "]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    unit=st.sampled_from([("s", 1e-6), ("ms", 1e-3), ("us", 1.0), ("\u00b5s", 1.0), ("ns", 1e3)]),
    order=st.permutations(range(6)),
    decimal_comma=st.booleans(),
    quoted=st.booleans(),
    title=st.sampled_from(["", "Timing residuals 2024\n", "# made by Jos\u00e9\n\n"]),
)
def test_any_mixture_of_ways_to_save(
    tmp_path_factory, separator, encoding, newline, case, unit, order, decimal_comma, quoted, title
):
    header = [case(name).replace(case("x_us")[2:], unit[0]) if name.endswith("_us") else case(name) for name in HEADER]
    rows = [[*row[:2], *(f"{float(cell) * unit[1]:.12g}" for cell in row[2:4]), *row[4:]] for row in ROWS]
    if decimal_comma and (quoted or "," not in separator):
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    header, *rows = [[f'"{row[i]}"' if quoted else row[i] for i in order] for row in (header, *rows)]
    text = (title + text_of(rows, header, separator)).replace("\n", newline)
    assert_clean(read_pulsars(saved(tmp_path_factory.getbasetemp(), text, encoding=encoding)))


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.integers(0, len(CLEAN)), st.integers(0, 30), st.text(",;.\"'#\n\t -+:eE019nafi\0\u00b5", max_size=4))
def test_a_damaged_table_never_gives_a_traceback(tmp_path_factory, at, lost, added):
    path = saved(tmp_path_factory.getbasetemp(), CLEAN[:at] + added + CLEAN[at + lost :])
    try:
        assert all(np.isfinite(pulsar.residuals_s).all() for pulsar in read_pulsars(path))
    except InputError as error:
        assert str(error).startswith(str(path))


def scaled(column, factor):
    return [[*row[:column], str(float(row[column]) * factor), *row[column + 1 :]] for row in ROWS]


REFUSED = [
    (CLEAN.replace("residual_us", "residual"), "'residual' has no unit"),
    (CLEAN.replace("ra_deg", "ra"), "'ra' has no unit"),
    (CLEAN.replace("_us", "_s"), "error_s look like microseconds"),
    (CLEAN.replace("residual_us", "residual_s"), "residual_s look like microseconds"),
    (text_of(scaled(3, 1e-6)), "error_us look like seconds"),
    (text_of([ROWS[0], HEADER, *ROWS[1:]], None), "line 1: this row stands above the header"),
    (text_of(scaled(1, 86400)), "line 2 .*Modified Julian Day"),
    (text_of(IN_HOURS).replace("J0437-4715", "A"), "line 2, column ra_deg: .* hours or degrees"),
    (text_of(separator=";").replace("-3.125", "-3,125", 1), "line 5, column residual_us: .* decimal mark"),
    (CLEAN.replace("-3.125", "-3,125", 1), "line 5: it has 7 cells"),
    (CLEAN.replace("-3.125", "", 1), "line 5, column residual_us: the cell is empty"),
    (CLEAN.replace("-3.125", "-3_125", 1), "line 5, column residual_us: '-3_125' is not a number"),
    (CLEAN.replace("-3.125", "nan", 1), "line 5: the residual is NaN"),
    (CLEAN.replace(",1.25,", ",0,", 1), "line 3: the error bar is 0"),
    (CLEAN.replace("J0437-4715", "#N/A", 1), "line 2, column pulsar"),
    (CLEAN.replace("J0437-4715", "Crab", 3).replace("J0437-4715", "CRAB"), "line 5.* also spelt 'Crab'"),
    (CLEAN.replace("69.25", "70", 1), "line 3.* another position on line 2"),
    (CLEAN.replace("-47.25", "-147"), "line 2.* declination"),
    (CLEAN.replace("error_us", "residual_us"), "two columns"),
    (CLEAN.replace("error_us", "residual_ns"), "several columns"),
    (text_of([[*row, '"'] for row in ROWS], [*HEADER, "remark"]), "line 2: a cell does not end on this line"),
    (text_of(header=None), "no header"),
    (text_of([]), "no rows"),
    ("", "no header"),
]


@pytest.mark.parametrize(("text", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_an_ambiguous_table_is_refused_with_its_cause(tmp_path, text, cause):
    path = saved(tmp_path, text)
    assert re.match(f"{re.escape(str(path))}: .*{cause}", refusal(read_pulsars, path))


def test_a_large_quadratic_is_not_taken_for_a_wrong_unit(tmp_path):
    rows = [[*row[:2], repr(float(row[2]) * 1e-6 + (float(row[1]) - 53100) ** 2 * 1e-5), *row[3:]] for row in ROWS]
    steep = saved(tmp_path, text_of(rows).replace("residual_us", "residual_s"), "steep.csv")
    assert_close(lnl(steep), lnl(saved(tmp_path, CLEAN)))


def test_error_bars_that_dwarf_the_residuals_are_refused_with_a_word_to_overrule_it(tmp_path):
    for text, cause in (
        (text_of(scaled(2, 1e-6)), "residual_us look like seconds"),
        (CLEAN.replace("error_us", "error_s"), "error_s look like microseconds"),
    ):
        message = refusal(hpcpta.check, {"data": {"files": saved(tmp_path, text)}, "model": GW})
        assert cause in message and 'accept = ["units"]' in message


def test_hours_under_the_name_of_degrees_draw_a_warning(tmp_path):
    clean, in_hours = (read_pulsars(saved(tmp_path, text))[0] for text in (CLEAN, text_of(scaled(4, 1 / 15))))
    assert not clean.findings and "far from what the name spells" in in_hours.findings[0].message


def test_one_file_per_pulsar_with_positions_apart(tmp_path):
    for name in PLACES:
        saved(tmp_path, text_of([row[1:4] for row in ROWS if row[0] == name], HEADER[1:4]), f"{name}_resid.csv")
    assert "J0437-4715 has no position" in refusal(pulsars_of, files=tmp_path / "*.csv")
    places = saved(tmp_path, "Name;RA;Dec\nJ0437-4715;04 37 00;-47 15 00\nJ1906-0030;19:06:00,0;-00:30:36\n")
    assert_clean(pulsars_of(files=tmp_path / "*.csv", positions=places))


GENERAL2 = "This program comes with no warranty\nRMS post-fit residual = 1.2 (us)\nStarting general2 plugin\n{}"


@pytest.mark.parametrize("header", [None, ["bat", "pre", "post", "err"]])
def test_general2_output_beside_its_par_file(tmp_path, header):
    for name, (ra_deg, dec_deg) in PLACES.items():
        rows = [[row[1], "9e-6", f"{float(row[2]) * 1e-6:.6e}", row[3]] for row in ROWS if row[0] == name]
        saved(tmp_path, GENERAL2.format(text_of(rows, header, " ")) + "Finished general2 plugin\nbye\n", f"{name}.dat")
        saved(tmp_path, f"PSRJ {name}\nRAJ {SEXAGESIMAL[str(ra_deg)]}\nDECJ {SEXAGESIMAL[str(dec_deg)]}", f"{name}.par")
    if header:
        assert_clean(pulsars_of(files=tmp_path / "*.dat"))
    else:
        assert "general2" in refusal(pulsars_of, files=tmp_path / "*.dat")
        assert "line 4" in refusal(pulsars_of, files=tmp_path / "*.dat", columns="{bat} {post} {err}")
        run = '[data]\nfiles = "*.dat"\ncolumns = "{bat} {pre} {post} {err}\\n"\n[model]'
        assert_clean(load_array(saved(tmp_path, run, "run.toml"))[1])
