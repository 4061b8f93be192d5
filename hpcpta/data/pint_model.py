"""Residuals and design matrices from PINT, with no network. The only importer of PINT and astropy."""

import logging
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from astropy import constants
from astropy.config import set_temp_cache
from astropy.coordinates import solar_system_ephemeris
from astropy.utils import data, iers
from loguru import logger
from pint import observatory, solar_system_ephemerides
from pint.models import get_model
from pint.observatory import global_clock_corrections
from pint.residuals import Residuals
from pint.toa import get_TOAs

from hpcpta.data.par import Par
from hpcpta.data.pulsar import Pulsar, backends_from_flags, flag_columns
from hpcpta.errors import InputError, some_of, suggest
from hpcpta.quantities import DAY_S, Vector

# Residuals spread evenly over a turn have an rms of 0.29 turns.
DOUBTFUL_TURNS, LOST_TURNS = 0.02, 0.2
# Lines of tempo2 that PINT does not know, and that do not change the residuals.
HARMLESS = re.compile(r"CHI2R?|TRES|NTOA|NITS|DM_SERIES|DMX|EPHEM_FILE|EOP_FILE|CLK_CORR_CHAIN|NPRNT|GAIN|IPM")


def timed_pulsar(par: Par, tim: str, ephemeris: Path, clocks: Mapping[str, Path], folder: Path | None) -> Pulsar:
    with _quiet() as caught, _offline(ephemeris, clocks):
        try:
            model, toas, notes = _fitting_model(par, tim, ephemeris.stem.lower())
            pulsar = _pulsar(model, toas, par)
            if par.is_tempo2 and "BinaryELL1" in model.components:
                pulsar = replace(pulsar, residuals_s=pulsar.residuals_s + _higher_orders_s(model, toas))
        except InputError:
            raise
        except Exception as error:  # PINT refuses bad input with errors of many kinds
            raise _explained(error, par, tim, folder) from None
    said = "\n".join(str(warning.message) for warning in caught)
    if unknown := sorted(
        name for name in set(re.findall(r"parfile line '([^\s']+)", said)) if not HARMLESS.fullmatch(name)
    ):
        notes.append(f"PINT does not know the par file's {some_of(unknown)}, which it leaves out of the timing model.")
    if short := sorted(set(re.findall(r"(?:out of range|No data points) in clock file '(.+?)'", said))):
        notes.append(f"some TOAs lie beyond the ends of the clock file {some_of(short)}. Get a newer one.")
    return replace(pulsar, notes=(*notes, *pulsar.notes))


def pulsar_of(model: Any, toas: Any, source: str, par_text: str) -> Pulsar:
    """From objects that the caller has loaded, with the caller's clocks and ephemeris."""
    with _quiet():
        return _pulsar(model, toas, Par.parse(par_text, source))


def _fitting_model(par: Par, tim: str, ephemeris: str) -> tuple[Any, Any, list[str]]:
    """The wrong time scale is off by many turns a year, so the TOAs tell which one a par file is in."""
    toas, tried, tracked = None, {}, " -pn " in tim
    for scale in par.time_scales():
        model = get_model(StringIO(par.for_pint(scale, tracked)), allow_name_mixing=True, allow_tcb=True, allow_T2=True)
        model.EPHEM.value = ephemeris.upper()
        if toas is None:
            toas = get_TOAs(StringIO(tim), model=model)
        if par.is_tempo2 and set(toas.get_obss()) == {"barycenter"}:
            model.NE_SW.value = 0  # tempo2 takes such TOAs to be past the solar wind, and PINT does not
        if re.search(r"^JUMP", tim, re.MULTILINE):
            model.jump_flags_to_params(toas)
        model.add_tzr_toa(toas)
        turns = float(np.std(Residuals(toas, model, use_weighted_mean=False).phase_resids.value))
        tried[scale] = (turns, model)
        if turns < DOUBTFUL_TURNS:
            break
    scale = min(tried, key=lambda scale: tried[scale][0])
    turns, model = tried[scale]
    if turns > LOST_TURNS and not tracked:
        problem = f"its residuals are spread over a whole turn (rms {turns:.2f}), so it does not describe these TOAs"
        raise InputError(f"{par.source}: {problem}. Check its UNITS, and that the tim file is this pulsar's.")
    unusual = scale != par.time_scales()[0]
    return model, toas, [f"the par file has no UNITS, and is read as {scale}, which fits the TOAs."] * unusual


def _pulsar(model: Any, toas: Any, par: Par) -> Pulsar:
    each = toas.get_flags()
    flags = {name: np.array([str(own.get(name, "")) for own in each]) for name in sorted(set().union(*each))}
    backends, name = backends_from_flags(flags, toas.ntoas), str(model.PSR.value)
    noise = par.white_noise(name, flags, backends)
    notes = ["the par file's white noise does not go by backend, and is not used."] * (noise is None)
    notes += ["its TOAs are wideband, and their DM measurements are not used."] * ("pp_dm" in flags)
    sites = {"stoas": np.array(toas.get_mjds().value, dtype=float) * DAY_S, "telescope": toas.get_obss().astype(str)}
    return Pulsar(
        name=name,
        source=par.source,
        position=np.array(model.ssb_to_psb_xyz_ICRS().value, dtype=float),
        toas_s=np.array(model.get_barycentric_toas(toas).value * DAY_S, dtype=float),
        residuals_s=np.array(Residuals(toas, model).time_resids.to_value("s"), dtype=float),
        errors_s=np.array(toas.get_errors().to_value("s"), dtype=float),
        backends=backends,
        radio_mhz=np.array(model.barycentric_radio_freq(toas).to_value("MHz"), dtype=float),
        design=np.array(model.designmatrix(toas)[0], dtype=float),
        noise=noise or {},
        extras=sites | flag_columns(flags),
        notes=tuple(notes),
    )


def _higher_orders_s(model: Any, toas: Any) -> Vector:
    """What PINT's ELL1 delay has beyond tempo2's, which is first order in the eccentricity and inverts a circle."""
    binary = model.components["BinaryELL1"]
    binary.update_binary_object(toas, None)
    orbit = binary.binary_instance
    size_s, phase = (orbit.a1() / constants.c).to_value("s"), orbit.Phi().to_value("rad")
    eps1, eps2, rate = orbit.eps1().value, orbit.eps2().value, orbit.nhat().to_value("1/s")
    roemer_s = size_s * (np.sin(phase) + (eps2 * np.sin(2 * phase) - eps1 * np.cos(2 * phase)) / 2)
    speed = rate * size_s * np.cos(phase)
    delay_s = roemer_s * (1 - speed + speed**2 - rate**2 * roemer_s * size_s * np.sin(phase) / 2)
    return np.array(orbit.delayI().to_value("s") - delay_s, dtype=float)


def _explained(error: BaseException, par: Par, tim: str, folder: Path | None) -> InputError:
    said = f"{error} {error.__cause__ or ''}"
    if missing := re.search(r"No clock file for (\S+)", said):
        cure = "Get the IPTA's pulsar-clock-corrections, and name their folder as clock under [data]."
        where = f"is not in {folder}" if folder else "is needed, and no clock folder was found"
        return InputError(f"{par.source}: the clock file {missing[1]} {where}. {cure}")
    known = {
        site.lower() for name, others in observatory.Observatory.names_and_aliases().items() for site in (name, *others)
    }
    if sites := sorted(set(re.findall(r"(?m)^\S+ \S+ \d{5}\S* \S+ (\S+)", tim.lower())) - known):
        problem = f"its tim file has the site '{sites[0]}', which PINT does not know"
        return InputError(f"{par.source}: {problem}. {suggest(sites[0], sorted(known))}")
    reason = " ".join(str(error).split())[:300] or type(error).__name__
    return InputError(f"{par.source}: PINT cannot use it with its tim file ({reason}). Correct what it names.")


@contextmanager
def _quiet() -> Iterator[list[warnings.WarningMessage]]:
    logger.disable("pint")
    astropy_log = logging.getLogger("astropy")
    astropy_log.disabled = True
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield caught
    finally:
        astropy_log.disabled = False
        logger.enable("pint")


@contextmanager
def _offline(ephemeris: Path, clocks: Mapping[str, Path]) -> Iterator[None]:
    """PINT sees these files alone. It keeps its ephemeris and clocks in globals, which are cleared before and after."""
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(TemporaryDirectory()))
        for name, file in clocks.items():
            (scratch / name).symlink_to(file.absolute())
        stack.enter_context(data.conf.set_temp("allow_internet", False))
        stack.enter_context(iers.conf.set_temp("auto_download", False))
        stack.enter_context(iers.conf.set_temp("auto_max_age", None))
        stack.enter_context(set_temp_cache(scratch))
        # PINT fetches an index of clock files unless it has one. An empty one sends it to the folder.
        (index := scratch / global_clock_corrections.index_name).touch()
        data.import_file_to_cache(global_clock_corrections.global_clock_correction_url_base + index.name, str(index))
        stack.callback(_set_variable, observatory.pint_clock_env_var, os.environ.get(observatory.pint_clock_env_var))
        _set_variable(observatory.pint_clock_env_var, str(scratch))
        stack.enter_context(solar_system_ephemeris.set("builtin"))
        stack.callback(_forget)
        _forget()
        solar_system_ephemerides.load_kernel(ephemeris.stem, path=str(ephemeris))
        yield


def _set_variable(name: str, value: str | None) -> None:
    os.environ.pop(name, None)
    os.environ.update({} if value is None else {name: value})


def _forget() -> None:
    solar_system_ephemerides.clear_loaded_ephem()
    observatory._gps_clock = None
    observatory._bipm_clock_versions.clear()
    for site in observatory.Observatory._registry.values():
        if hasattr(site, "_clock"):
            site._clock = None
