"""What a forecast takes as given, in words: its true background, and the date from which its years count."""

from collections import defaultdict
from collections.abc import Mapping

from hpcpta.errors import some_of
from hpcpta.report.symbols import parameter_symbol
from hpcpta.store.atomic import read_document
from hpcpta.store.study_folder import StudyFiles

MOST_BACKGROUNDS = 4  # that are stated
MOST_VALUES = 5  # of each


def assumptions(files: StudyFiles, with_symbols: bool = True) -> str:
    """Return the sentences of a study's forecast.json, or "" without one. A terminal wants no symbols."""
    if not files.assumed.exists():
        return ""
    assumed = read_document(files.assumed)
    scenarios = defaultdict(list)
    for scenario, truth in assumed["truth"].items():
        scenarios[_values(truth, with_symbols)].append(scenario)
    sentences = [
        f"The true background has {values}{f' for {some_of(names, 3)}' if len(scenarios) > 1 else ''}."
        for values, names in scenarios.items()
    ]
    if len(sentences) > MOST_BACKGROUNDS:
        sentences[MOST_BACKGROUNDS:] = [f"{files.assumed.name} has the others."]
    if start := assumed["start"]:
        sentences.append(f"Here 0 yr is {start['year']:.1f} (MJD {start['mjd']:.0f}), the date of the last real TOA.")
    return " ".join(sentences)


def _values(truth: Mapping[str, float], with_symbols: bool) -> str:
    """Return a background's true values as a list of equations."""
    equations = []
    for name, value in truth.items():
        number = f"{value:.4g}"
        if with_symbols and number.startswith("-"):
            number = "\N{MINUS SIGN}" + number[1:]
        symbol = (with_symbols and parameter_symbol(name)) or name
        equations.append(f"{symbol} = {number}{' at 1/yr' if name == 'gw_log10_A' else ''}")
    return " and ".join(equations) if len(equations) == 2 else some_of(equations, MOST_VALUES)
