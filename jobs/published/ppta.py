"""PPTA DR3, with the noise model and the uncorrelated common process of Reardon et al. 2023 (ApJL 951, L6 and L7)."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from comparison import Row, amplitude_of_binaries, data_in, finished, moments

# The pulsars go by the start of their names.
WIND_DENSITY = "J0030 J0125 J0613 J1022 J1024 J1545 J1600 J1643 J1713 J1730 J1744 J1832 J1909 J2145 J2241"
WIND_PROCESS = "J0711 J0900 J1024 J1643 J1713 J1730 J1744 J1909 J2145"
SCATTERING = "J0613 J1017 J1045 J1600 J1643 J1939"
FAST_NOISE = "J1017 J1022 J1600 J1713 J1744 J1909 J2241"
LOW_BAND_FREQUENCIES = {
    "J0613": 110,
    "J1017": 70,
    "J1045": 110,
    "J1600": 110,
    "J1643": 110,
    "J1713": 104,
    "J1909": 110,
    "J1939": 108,
}
GROUP_NOISE = {
    "J1017": "UWL_sbA UWL_sbD",
    "J1022": "UWL_sbE UWL_sbH",
    "J1713": "UWL_sbA UWL_sbE UWL_sbF WBCORR_10CM",
    "J1909": "CPSR2_50CM",
}
FURTHER_ECORRS = {"J1713": "CPSR2_20CM", "J1909": "CASPSR_40CM PDFB1_1433 PDFB1_early_20CM"}
DIPS = {"J1643": [(57000, -2, 0)], "J1713": [(54650, 1, 3), (57400, 0, 2)], "J2145": [(56250, -2, 2)]}  # and their idx
DIP_DAYS = 200  # after that date, within which it starts
BANDS_MHZ = {"40CM": [0, 960], "20CM": [960, 2048], "10CM": [2048, 4032]}


def uniform(low: float, high: float) -> dict[str, list[float]]:
    return {"uniform": [low, high]}


def every(days: int) -> dict[str, Any]:
    return {"frequencies": {"every_days": days}}


def own_tables(short: str) -> dict[str, Any]:
    own: dict[str, Any] = defaultdict(dict)
    if short in WIND_DENSITY:
        own["solar_wind"] = {"n_earth": uniform(0, 20)}
    if short in WIND_PROCESS:
        priors = {"log10_A": uniform(-10, -3), "gamma": uniform(-4, 4)}
        own["noise"]["gp_sw"] = every(60) | {"solar_wind": True, "spacing": "log"} | priors
    if short in SCATTERING:
        own["chrom_gp"] = every(240)
    if short in FAST_NOISE:
        own["noise"]["hf_noise"] = every(30)
    if count := LOW_BAND_FREQUENCIES.get(short):
        own["noise"]["band_noise_low"] = {
            "select": {"freq_mhz": BANDS_MHZ["40CM"]},
            "span": "selection",
            "frequencies": count,
        }
    noisy = GROUP_NOISE.get(short, "").split()
    for group in noisy + FURTHER_ECORRS.get(short, "").split():
        own["ecorr"][f"basis_ecorr_{group}"] = selected = {"select": {"flags": {"group": f"*{group}*"}}}
        if group in noisy:
            own["noise"][f"group_noise_{group}"] = selected | every(30) | {"span": "selection"}
    for number, (first, *index) in enumerate(DIPS.get(short, ()), 1):
        own["events"][f"dmexp_{number}"] = {
            "shape": "exponential",
            "t0": uniform(first, first + DIP_DAYS),
            "idx": uniform(*index),
        }
    if short == "J0613":
        own["events"]["dm1yr"] = {"shape": "annual"}
    if short == "J1603":
        own["events"]["dmgauss"] = {"shape": "gaussian", "epoch": uniform(53800, 54000)}
    return dict(own)


def model(pulsars: list[str], correlation: str) -> dict[str, Any]:
    new, old = {"backend": "*UWL*"}, {"except": {"backend": "*UWL*"}}
    selections = {"all_uwl": new, "all_dr2": old}
    for band, ends in BANDS_MHZ.items():
        selections |= {f"{band}_uwl": new | {"freq_mhz": ends}, band: old | {"freq_mhz": ends}}
    return {
        "gw": {"correlation": correlation, "frequencies": 27},
        "red_noise": every(240) | {"span": "pulsar"},
        "dm_gp": every(60),
        "solar_wind": {"n_earth": 4},
        "ecorr": {f"basis_ecorr_{name}": {"select": select} for name, select in selections.items()},
        "pulsars": {name: own for name in pulsars if (own := own_tables(name[:5]))},
    }


def figures(data: Path, out: Path) -> Iterator[Row]:
    files = data_in(data, "ppta")
    pulsars = [Path(path).stem for path in files["files"]]  # The files are named after their pulsars.
    result = finished({"data": files, "model": model(pulsars, "none")}, out)
    yield "log10 A, uncorrelated", moments(result, "gw_log10_A"), "-14.50"
    yield "gamma", moments(result, "gw_gamma"), "3.87 ± 0.47"
    yield "A at gamma = 13/3", amplitude_of_binaries(result), "2.04e-15"
