"""Tables and text as LaTeX. They need no package, and all text that is not marked as `Latex` is escaped."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

from hpcpta.report.symbols import with_formulae
from hpcpta.store.atomic import replacing

MOST_ROWS = 45  # that fit on a page. A longer table goes on in another
SIGNS = {sign: f"\\{sign}" for sign in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    "[": "{[}",  # At the start of a row, these two would be read as options of the line break before.
    "*": "{*}",
    "\N{MINUS SIGN}": "$-$",
    "\N{EN DASH}": "--",
    "\N{EM DASH}": "---",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "±": r"$\pm$",
    "≤": r"$\leq$",
    "∞": r"$\infty$",
    "·": r"$\cdot$",
    "°": r"$^\circ$",
    "²": "$^2$",
    "µ": r"$\mu$",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "ł": r"\l{}",
}
GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma tau upsilon"
GREEK += " phi chi psi omega"
SIGNS |= {chr(0x3B1 + index): "o" if name == "o" else f"$\\{name}$" for index, name in enumerate(GREEK.split())}
SIGNS |= {"\N{GREEK CAPITAL LETTER OMEGA}": r"$\Omega$"}
# A southern pulsar's name, unless it is a part of a parameter's or a file's.
PULSAR_NAME = re.compile(r"\b([JB]\d{4})-(\d{2,4}[A-Za-z]{0,2})\b(?!\.\w)")
ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))


class Latex(str):
    """Text that is LaTeX already, and is not escaped. Never make one from a user's text without `escaped`."""


def escaped(text: str) -> Latex:
    """Return LaTeX, in ASCII, that prints this text. A character that pdfLaTeX lacks is printed as its code point."""
    if isinstance(text, Latex):
        return text
    text = PULSAR_NAME.sub("\\1\N{MINUS SIGN}\\2", text)
    signs = "".join(map(_sign, unicodedata.normalize("NFC", re.sub(r"\s+", " ", text))))
    return Latex(re.sub("-(?=-)", "-{}", signs) if "--" in text else signs)


def typeset(text: str) -> Latex:
    """Return text as `escaped` does, but with the report's plain symbols, such as log₁₀ A, as formulae."""
    if isinstance(text, Latex):
        return text
    # No line breaks within a prior's range, and no sentence ends within a citation.
    return Latex(re.sub(r"(\{\[\}[^ \]]*,|et al\.) ", r"\1~", with_formulae(text, escaped)))


def number(value: float | None, form: str = ".3g") -> Latex:
    """Return a number in this format, with a true minus sign and any exponent as a power of ten. None is a dash."""
    if value is None or math.isnan(value):
        return Latex("--")
    mantissa, _, exponent = format(value, form).replace(",", "{,}").partition("e")
    power = rf"\times 10^{{{int(exponent)}}}" if exponent else ""
    return Latex(f"${mantissa.removesuffix('.')}{power}$".replace("inf", r"\infty"))


def measurement(median: float, low: float, high: float) -> Latex:
    """Return a median with the distances to its interval's ends above and below, to two digits of the width."""
    places = 1 - math.floor(math.log10(high - low)) if high > low else 2
    exponent = math.floor(math.log10(max(abs(low), abs(high)))) if places > 6 else 0
    values = (median, high - median, median - low)
    middle, above, below = (f"{value / 10**exponent:z.{max(places + exponent, 0)}f}" for value in values)
    power = rf"\times 10^{{{exponent}}}" if exponent else ""
    return Latex(f"${middle}^{{+{above}}}_{{-{below}}}{power}$")


def latex_table(headings: Sequence[str], rows: Iterable[Sequence[object]], caption: str, label: str) -> str:
    """Return a LaTeX table, or several in a row if it is too long for a page.

    A cell is text, a number or None. A float gets three digits, and `number` gives any other format.
    """
    lines = [" & ".join(map(_cell, row)) + r" \\" for row in rows]
    tables = []
    for first in range(0, max(len(lines), 1), MOST_ROWS):
        title = rf"\caption{{{escaped(caption)}}}\label{{tab:{re.sub('[^A-Za-z0-9_]', '-', label)}}}"
        tables += [
            r"\begin{table*}",
            r"\addtocounter{table}{-1}\caption{Continued.}" if first else title,
            r"\smallskip\centering\footnotesize\renewcommand{\arraystretch}{1.3}",
            rf"\begin{{tabular}}{{l{'c' * (len(headings) - 1)}}}",
            r"\hline\hline",
            " & ".join(map(escaped, headings)) + r" \\",
            r"\hline",
            *lines[first : first + MOST_ROWS],
            r"\hline",
            r"\end{tabular}",
            r"\end{table*}",
        ]
        if len(lines) > MOST_ROWS:
            tables.append(r"\clearpage")  # LaTeX can hold only a few tables that wait for a page.
    return "\n".join(tables) + "\n"


def save_table(path: Path, headings: Sequence[str], rows: Iterable[Sequence[object]], caption: str) -> None:
    """Write a LaTeX table to a file that a paper can include. Its label is "tab:" and the file's stem."""
    with replacing(path) as file:
        file.write(latex_table(headings, rows, caption, path.stem).encode())


def _cell(value: object) -> str:
    """Return the LaTeX of a table's cell."""
    if value is None or isinstance(value, float):
        return number(value, "#.3g")
    return number(value, "d") if type(value) is int else escaped(value if isinstance(value, str) else str(value))


def _sign(character: str) -> str:
    """Return the LaTeX that prints one character."""
    if character in SIGNS or " " <= character <= "~":
        return SIGNS.get(character, character)
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in ACCENTS:
        return f"\\{ACCENTS[marks[0]]}{{{letter}}}"
    return f"{{[U+{ord(character):04X}]}}"
