"""What each part of a model finds in a pulsar's TOAs. With that in its outline, any rank can build the model."""

import zlib
from dataclasses import replace

import numpy as np

from hpcpta.data.epochs import close_pairs, epochs_of
from hpcpta.data.pulsar import Labels, Pulsar, PulsarMetadata, SelectionSummary
from hpcpta.data.white_keys import ALL_BACKENDS
from hpcpta.errors import some_of, suggest
from hpcpta.model.basis import function_columns
from hpcpta.model.delays import probe
from hpcpta.model.functions import Function, parameters_of, solar_wind_s
from hpcpta.model.grids import harmonic_grid
from hpcpta.model.priors import Prior
from hpcpta.model.selection import Conditions, selected
from hpcpta.model.settings import ModelSettings
from hpcpta.quantities import DAY_S, Array, Mask

LEVELS = (0.02, 0.4, 0.98)  # of its priors, at which a user's delay is tried


def metadata_of(pulsar: Pulsar, model: ModelSettings) -> PulsarMetadata:
    """Its `reaches` go by the parts' places in the run file, such as "noise.band" or "red_noise"."""
    settings, reaches = model.of_pulsar(pulsar.name), {}
    winds = settings.solar_wind or any(each.of_basis.solar_wind for each in settings.processes().values())
    wind = np.log(solar_wind_s(pulsar).clip(1e-30)) if winds else np.zeros(0)
    for name, process in settings.processes().items():
        own, columns = process.of_basis, np.zeros((0, 0))
        if own.basis:
            grid = harmonic_grid(2, np.ptp(pulsar.toas_s)) if "f" in parameters_of(own.basis) else None
            columns = function_columns(own.basis, pulsar, grid)
        reach = _reach(pulsar, own.select, wind if own.solar_wind else columns)
        reaches[settings.place_of(name)] = replace(reach, columns=columns.shape[1])
    for name, marks in {ALL_BACKENDS: selected(None, pulsar), **pulsar.ecorr_toas}.items():
        reach = _ecorr_reach(pulsar, marks, None)
        reaches[f"ecorr.{name}"] = replace(reach, whole_backends=_whole_backends(pulsar, marks))
    for name, ecorr in settings.ecorr.items():
        chosen = selected(ecorr.select, pulsar)
        epochs = epochs_of(pulsar.epoch_times_s, np.flatnonzero(chosen))
        reaches[f"ecorr.{name}"] = replace(_ecorr_reach(pulsar, chosen, ecorr.select), columns=len(epochs))
    for name, event in settings.events.items():
        delays = [
            probe(event.shape, _at(event.parameters(), level), pulsar) for level in LEVELS if callable(event.shape)
        ]
        reaches[f"events.{name}"] = _reach(pulsar, event.select, np.array(delays))
    if settings.solar_wind:
        reaches["solar_wind"] = _reach(pulsar, None, wind)
    return replace(pulsar.outline(), reaches=reaches)


outline_of = metadata_of  # its former name


def _at(parameters: dict[str, Prior | float], level: float) -> dict[str, float]:
    return {key: each.quantile(level) if isinstance(each, Prior) else each for key, each in parameters.items()}


def _ecorr_reach(pulsar: Pulsar, chosen: Mask, selection: Function | None) -> SelectionSummary:
    """Describe the TOAs of an ECORR. The digest tells epochs at the site from those of the barycentric times."""
    reach = _reach_of(pulsar, chosen, selection, np.zeros(0))
    return replace(reach, digest=f"{reach.digest} at the site") if pulsar.is_regrouped(chosen) else reach


def _whole_backends(pulsar: Pulsar, chosen: Mask) -> tuple[str, ...]:
    """Return the backends of these TOAs, if one ECORR of them all is the same as one for each; or else nothing."""
    backends = pulsar.backends[chosen]
    earlier, later = close_pairs(pulsar.epoch_times_s[chosen])
    names = np.unique(backends)
    if (backends[earlier] != backends[later]).any() or np.isin(pulsar.backends[~chosen], names).any():
        return ()
    return tuple(names.tolist())


def _reach(pulsar: Pulsar, selection: Function | None, effect: Array) -> SelectionSummary:
    return _reach_of(pulsar, selected(selection, pulsar), selection, effect)


def _reach_of(pulsar: Pulsar, chosen: Mask, selection: Function | None, effect: Array) -> SelectionSummary:
    toas_s = pulsar.toas_s[chosen]
    radio = np.zeros(0) if pulsar.radio_mhz is None else pulsar.radio_mhz[chosen]
    # A sum of many numbers, to six digits, is the same on any processor.
    summed = np.nan_to_num(effect).ravel() @ np.cos(np.arange(effect.size) % 7 / 7)
    flags = list(selection.flag_names()) if isinstance(selection, Conditions) else []
    absent = [name for name in flags if not (pulsar.flags.get(name, np.array([""])) != "").any()]
    but = selection.but if isinstance(selection, Conditions) else None
    return SelectionSummary(
        toa_count=len(toas_s),
        first_s=float(toas_s.min(initial=np.inf)),
        last_s=float(toas_s.max(initial=-np.inf)),
        radio_mhz=(float(radio.min()), float(radio.max())) if len(radio) else None,
        digest=f"{zlib.crc32(chosen.tobytes())} {summed:.5e}",
        lacks=f"no TOA has the flag '{absent[0]}'. {_flag_cure(absent[0], pulsar)}" if absent else "",
        idle_exception=None if but is None else "" if but(pulsar).any() else _offers(pulsar, but),
        offers=_offers(pulsar, selection) if not len(toas_s) and isinstance(selection, Conditions) else "",
    )


def _flag_cure(name: str, pulsar: Pulsar) -> str:
    return suggest(name, pulsar.flags) if pulsar.flags else "Its file has no flags: select by backend, freq_mhz or mjd."


def _offers(pulsar: Pulsar, conditions: Conditions) -> str:
    """The nearest cure for conditions that match nothing: that of the first which fails by itself."""
    globs: list[tuple[object, str, Labels]] = []
    if conditions.backend:
        globs.append(({"backend": conditions.backend}, conditions.backend, pulsar.backends))
    for name, pattern in (conditions.flags or {}).items():
        globs.append(({"flags": {name: pattern}}, pattern, pulsar.flags.get(name.removeprefix("-"), np.array([""]))))
    for alone, pattern, labels in globs:
        if not Conditions.model_validate(alone)(pulsar).any():
            return (
                f"Nothing matches '{pattern}'. {suggest(pattern.strip('*'), filter(None, np.unique(labels).tolist()))}"
            )
    for key, values in (("mjd", pulsar.toas_s / DAY_S), ("freq_mhz", pulsar.radio_mhz)):
        if (pair := getattr(conditions, key)) and not Conditions.model_validate({key: pair})(pulsar).any():
            assert values is not None
            return f"Its {key} runs from {values.min():.0f} to {values.max():.0f}, with none within {pair}."
    return f"Its conditions do not hold together. The backends are {some_of(np.unique(pulsar.backends).tolist())}."
