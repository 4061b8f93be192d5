"""The pulsars' own signals in words. Signals that have one form and the same priors share their sentences."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from hpcpta.model.noise_choice import COUNT, SWITCH
from hpcpta.report.phrases import (
    SPECTRA,
    figure,
    listed,
    parameter_sentence,
    selection_words,
    setting_words,
    spread,
    which_pulsars,
)
from hpcpta.report.symbols import CHROMATIC, T2EQUAD, TNEQUAD
from hpcpta.store.model_record import ModelRecord, Setting, SignalRecord
from hpcpta.store.report_folder import ArrayMetadata

PROCESS_NAMES = {"red_noise": "red noise", "dm_gp": "dispersion-measure noise", "chrom_gp": "chromatic noise"}
WHITE_TERMS = {
    "efac": "EFAC, which scales the error bars,",
    "log10_t2equad": f"log₁₀ (EQUAD / s), for a variance of {T2EQUAD},",
    "log10_tnequad": f"log₁₀ (EQUAD / s), for a variance of {TNEQUAD},",
    "log10_ecorr": "log₁₀ (ECORR / s), the noise that the TOAs of an epoch share,",
}
DELAYS = {
    "solar_wind": "the mean delay of a spherical solar wind",
    "exponential": "an exponential dip, which begins at t0 and decays over tau",
    "gaussian": "a Gaussian bump of width sigma",
    "annual": "an annual sinusoid",
}
SPANS = {"array": "the array's span", "pulsar": "the pulsar's span"}

Group = Sequence[SignalRecord]


class NoiseText:
    """Writes the paragraphs on the timing models, the white noise, the pulsars' processes, delays and a source."""

    def __init__(self, record: ModelRecord, metadata: ArrayMetadata) -> None:
        self._record = record
        self._priors = metadata.priors
        self._pulsars = metadata.pulsars

    def timing(self) -> Iterator[str]:
        """Yield sentences on the timing models that are no file's own design matrix."""
        if self._record.quadratic:
            yield f"It is a quadratic in time for {self._which(self._record.quadratic)}."
        pulsars = defaultdict(list)
        for stated in self._record.timing:
            for words in _timing_words(stated):
                pulsars[words, stated["array"]].append(stated["pulsar"])
        for (words, array), names in pulsars.items():
            yield f"For {self._which(names, array)} it {words}."

    def white(self) -> Iterator[str]:
        """Yield a sentence on each term of the white noise."""
        for key, term in WHITE_TERMS.items():
            clauses = []
            for group in self._grouped("white", only=key):
                settings = setting_words(_pooled(group)[key], self._priors)
                clauses.append(f"{settings}, for each {group[0].form} in {self._where(group)}")
            if clauses:
                yield f"{term} is {', and '.join(clauses)}."
        for group in self._grouped("ecorr"):
            members = "; ".join(f"{alike[0].name} in {self._where(alike)}" for alike in _by_name(group))
            yield f"Further ECORR terms cover the epochs of these TOAs: {members}."
            yield parameter_sentence(_pooled(group), self._priors)

    def processes(self) -> Iterator[str]:
        """Yield sentences on each pulsar's own Gaussian processes, and on any populations of them."""
        for group in self._grouped("process"):
            first = group[0]
            members = [self._process(alike) for alike in _by_name(group)]
            spectrum = SPECTRA.get(first.form, f"the spectrum of {first.form}")
            if len(members) == 1:
                yield f"The model has {members[0]}. It is a Gaussian process with {spectrum}."
            else:
                yield f"These are independent Gaussian processes, each with {spectrum}: {'; '.join(members)}."
            parameters = _pooled(group)
            switches = parameters.pop(SWITCH, None)
            yield parameter_sentence(parameters, self._priors)
            if switches:
                probability = self._priors[str(switches[0])].centre
                yield f"Each is present with a prior probability of {probability:g}, and the data choose."
        for name, parameters in self._record.populations.items():
            yield (
                f"The pulsars' amplitudes and indices of {PROCESS_NAMES.get(name, name)} are not independent: where "
                "marked as hierarchical, they are drawn from one bivariate normal population, cut to those ranges."
            )
            yield parameter_sentence(parameters, self._priors)

    def delays(self) -> Iterator[str]:
        """Yield sentences on the deterministic delays, other than a single source's."""
        groups = self._grouped("delay")
        for group in groups:
            first = group[0]
            members = "; ".join(self._where(alike) for alike in _by_name(group))
            sharing = ", with parameters that they share" if first.details["is_shared"] else ""
            yield f"The model has {DELAYS.get(first.form, f'the delay of {first.form}')}, in {members}{sharing}."
            yield parameter_sentence(_pooled(group), self._priors)
        if any(group[0].form in DELAYS and group[0].form != "solar_wind" for group in groups):
            yield f"Each event's amplitude holds at 1400 MHz and scales as {CHROMATIC}^idx, and its times are in days."

    def source(self) -> Iterator[str]:
        """Yield sentences on the single source."""
        if not (signals := [signal for signal in self._record.signals if signal.kind == "source"]):
            return
        parameters = _pooled(signals)
        terms = "its Earth and pulsar terms" if "p_phase" in parameters else "its Earth term only"
        yield f"The model has one circular binary, which evolves by the emission of gravitational waves, with {terms}."
        yield f"Its frequency and phase are those at MJD {signals[0].details['reference_mjd']:.1f}."
        has_distances = parameters.pop("p_dist", None)
        yield parameter_sentence(parameters, self._priors)
        if has_distances:
            yield "Each pulsar's distance has a normal prior, cut at zero: its file's, or else 1 ± 0.2 kpc."
        yield "The prior is zero where the binary merges within the data."

    def _grouped(self, kind: str, only: str = "") -> list[Group]:
        """Return the signals of a kind, in groups of one form and the same priors: of all keys, or of `only` one."""
        groups = defaultdict(list)
        for signal in self._record.signals:
            if signal.kind != kind or (only and only not in signal.parameters):
                continue
            priors = frozenset(
                (key, self._priors[setting] if isinstance(setting, str) else None)
                for key, settings in signal.parameters.items()
                for setting in settings
                if key == (only or key)
            )
            groups[signal.form, priors, signal.details.get("is_shared")].append(signal)
        return list(groups.values())

    def _which(self, names: Sequence[str], array: str = "") -> str:
        """Name these pulsars, among those of one of the joined arrays if `array` is given."""
        everyone = [pulsar.name for pulsar in self._pulsars if not array or array in pulsar.arrays]
        return which_pulsars(names, everyone) + (f" of {array}" if array else "")

    def _where(self, alike: Group) -> str:
        """Name the pulsars that have a signal, and the TOAs that it touches."""
        first = alike[0]
        pulsars = self._which([signal.pulsar for signal in alike], first.array)
        if first.kind == "ecorr" and first.form == "marked":
            return f"{pulsars}, on the TOAs that the files mark"
        return f"{pulsars}, on the TOAs {selection_words(first.select)}" if first.select else pulsars

    def _process(self, alike: Group) -> str:
        """Return a phrase on a process that these pulsars have, with its basis in brackets."""
        first = alike[0]
        details = first.details
        notes = [_frequency_words(alike)]
        if "idx" in details:
            notes.append(f"scaled by {CHROMATIC}^{figure(details['idx'])}")
        if "idx" in first.parameters:
            notes.append(f"scaled by {CHROMATIC}^idx")
        if "solar_wind" in details:
            notes.append("scaled by the solar wind's delay")
        if "is_hierarchical" in details:
            notes.append("hierarchical")
        return f"{PROCESS_NAMES.get(first.name, first.name)} in {self._where(alike)} ({', '.join(notes)})"


def _by_name(group: Group) -> list[Group]:
    """Split a group of signals into those that differ only in their pulsars, counts of frequencies and spans."""
    parts = defaultdict(list)
    for signal in group:
        details = {key: value for key, value in signal.details.items() if key not in ("span_years", "spans")}
        details["frequencies"] = "frequencies" in details
        parts[signal.name, signal.array, repr(signal.select), repr(details)].append(signal)
    return list(parts.values())


def _pooled(group: Group) -> dict[str, list[Setting]]:
    """Return the parameters of all these signals together, by key."""
    parameters: dict[str, list[Setting]] = defaultdict(list)
    for signal in group:
        for key, settings in signal.parameters.items():
            parameters[key] += settings
    return dict(parameters)


def _frequency_words(alike: Group) -> str:
    """Return the frequencies of a process in words, as ranges over the pulsars that have it."""
    details = alike[0].details
    if "basis" in details:
        return f"on the basis that {details['basis']} gives"
    if "frequencies" not in details:
        return "continuous in frequency" + (
            f" above {details['cutoff_per_yr']:g}/yr" if "cutoff_per_yr" in details else ""
        )
    counts = spread((signal.details["frequencies"] for signal in alike), 6)
    counts = f"up to {counts}" if COUNT in alike[0].parameters else counts
    kind = "frequencies from 1/T, spaced evenly in the logarithm" if "is_log_spaced" in details else "harmonics of 1/T"
    whose = [words for key, words in SPANS.items() if all(key in signal.details.get("spans", ()) for signal in alike)]
    spans = sorted(signal.details["span_years"] for signal in alike)
    years = " to ".join(dict.fromkeys(f"{span:.2f}" for span in (spans[0], spans[-1]))) + " yr"
    return f"{counts} {kind}, where T is {f'{whose[0]} of {years}' if whose else years}"


def _timing_words(stated: Mapping[str, Any]) -> Iterator[str]:
    """Yield what a table [model.timing] changes in a timing model, in words that follow "it"."""
    if stated.get("annual"):
        yield "also has an annual sinusoid"
    if jumps := stated.get("jumps_mjd"):
        yield f"also has a step at MJD {listed(figure(mjd, 8) for mjd in jumps)}"
    if days := stated.get("binary_period_days"):
        yield f"also has a binary's wave of {days:g} days"
    if (dips := stated.get("dips")) == "from-noise":
        yield "also has the amplitude of any exponential dip in the noise dictionary"
    elif dips:
        dated = (
            f"at MJD {dip['mjd']:g} ({dip['days']:g} days, chromatic index {dip.get('index', 2):g})" for dip in dips
        )
        yield f"also has the amplitude of an exponential dip {listed(dated)}"
    for key, form in (("columns", "also has the columns {}"), ("free", "also has {}"), ("hold", "holds {} fixed")):
        if names := stated.get(key):
            yield form.format(listed(names))
