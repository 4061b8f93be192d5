"""EPTA DR2new+, as in EPTA and InPTA 2023 (A&A 678, A50), with the white noise of its dictionaries."""

from collections.abc import Iterator
from pathlib import Path

from comparison import Row, data_in, finished, moments

MODEL = {name: {"frequencies": "from-noise"} for name in ("red_noise", "dm_gp", "chrom_gp")}
MODEL |= {"gw": {"frequencies": 9}, "timing": {"dips": "from-noise"}}


def figures(data: Path, out: Path) -> Iterator[Row]:
    result = finished({"data": data_in(data, "epta"), "model": MODEL}, out)
    yield "log10 A, Hellings-Downs", moments(result, "gw_log10_A"), "about -14.1"
    yield "gamma", moments(result, "gw_gamma"), "about 3.0"
