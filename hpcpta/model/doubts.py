"""Parts of a model that do not fit a pulsar's data. Each is refused, or gets a warning."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from hpcpta.data.pulsar import PulsarMetadata, SelectionSummary
from hpcpta.errors import InputError
from hpcpta.findings import Finding, merged, refusal, warning
from hpcpta.model.priors import Prior
from hpcpta.quantities import DAY_S

LEAST_RADIO_RATIO = 1.01  # the Earth's motion alone shifts a radio frequency by a hundredth of this
EVENT_TAIL_DAYS = 365.0  # an event this far outside the data may still reach into them
FAINTEST_SOLAR_WIND = -10.5  # in log10_A. The default prior, which is for delays, lies below it


@dataclass
class SignalChecks:
    origin: str
    _findings: list[Finding] = field(default_factory=list)
    _unmatched: dict[str, tuple[str, str]] = field(default_factory=dict)  # by place: a pulsar, and its cure
    _matched: set[str] = field(default_factory=set)

    def warn(self, pulsar: PulsarMetadata, place: str, text: str) -> None:
        """Note a part that does less than the user may expect, though the model is as the run file states it."""
        self._findings.append(warning("idle_part", f"model.{place}: {text}").about(pulsar.name))

    def refuse(self, pulsar: PulsarMetadata, place: str, text: str) -> None:
        """Note a part that the run file asks for, and that the model would lack."""
        self._findings.append(refusal("unused_setting", f"model.{place}: {text}").about(pulsar.name))

    def error(self, pulsar: PulsarMetadata, place: str, text: str) -> InputError:
        return InputError(f"{self.origin}: pulsar {pulsar.name}: model.{place}: {text}")

    def applies(self, pulsar: PulsarMetadata, place: str, reach: SelectionSummary, is_named: bool) -> bool:
        """Whether the part has any TOAs. A table for all pulsars may miss some of them, but not one that names it."""
        cure = reach.lacks or reach.offers or "Check the function, and the flags that it reads."
        if not reach.toa_count and is_named:
            raise self.error(pulsar, place, f"its selection matches no TOA: {cure[0].lower()}{cure[1:]}")
        if reach.lacks:
            self.warn(pulsar, place, reach.lacks)
        elif not reach.toa_count and not place.startswith("ecorr."):  # whose dictionaries say where they belong
            self.warn(pulsar, place, "its selection matches no TOA, so the pulsar has no such part.")
        cures = {
            f"{place}: its selection": "" if reach.toa_count else cure,
            f"{place}: its except": reach.idle_exception,
        }
        self._matched |= {what for what, text in cures.items() if text == ""}
        self._unmatched = {what: (pulsar.name, text) for what, text in cures.items() if text} | self._unmatched
        return reach.toa_count > 0

    def check_chromatic(
        self, pulsar: PulsarMetadata, place: str, reach: SelectionSummary, index: Prior | float
    ) -> None:
        if index != 0 and reach.radio_mhz is None:
            cure = "Add the column freq_mhz, or set idx = 0."
            raise InputError(f"{pulsar.source}: pulsar {pulsar.name}: model.{place} needs radio frequencies. {cure}")
        if index != 0 and reach.radio_mhz and reach.radio_mhz[1] < LEAST_RADIO_RATIO * reach.radio_mhz[0]:
            cure = "Fix idx" if isinstance(index, Prior) else "Turn it off there"
            problem = (
                "it is chromatic, and its TOAs have one radio frequency, so it cannot be told from achromatic noise"
            )
            self.warn(pulsar, place, f"{problem}. {cure}, or add TOAs at another frequency.")

    def check_solar_wind(self, pulsar: PulsarMetadata, place: str, log10_amplitude: Prior | float | None) -> None:
        highest = log10_amplitude.quantile(0.999) if isinstance(log10_amplitude, Prior) else log10_amplitude
        if highest is not None and highest < FAINTEST_SOLAR_WIND:
            problem = "its amplitude is that of a density, and this log10_A is too low to have any effect"
            self.warn(pulsar, place, f"{problem}. PPTA has log10_A in [-10, -3], and gamma in [-4, 4].")

    def check_date(
        self, pulsar: PulsarMetadata, place: str, reach: SelectionSummary, key: str, date: Prior | float
    ) -> None:
        low, high = (date.quantile(0.001), date.quantile(0.999)) if isinstance(date, Prior) else (date, date)
        first, last = reach.first_s / DAY_S, reach.last_s / DAY_S
        text = (
            f"{key} ({date}) lies outside its TOAs, MJD {first:.0f} to {last:.0f}. Move it within them, or remove it."
        )
        if low > last + EVENT_TAIL_DAYS * (key != "t0") or high < first - EVENT_TAIL_DAYS:
            raise self.error(pulsar, place, text)
        if low > last or high < first:
            self.warn(pulsar, place, text)

    def findings(self) -> Iterator[Finding]:
        """Once all pulsars are seen."""
        for place, (name, cure) in self._unmatched.items():
            if place not in self._matched:
                yield refusal("unused_setting", f"model.{place} matches no TOA of any pulsar. For {name}: {cure}")
        yield from merged(self._findings)
