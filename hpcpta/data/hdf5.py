"""NANOGrav's HDF5 files (the `derivative_file` format)."""

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcpta.data.limits import require_size
from hpcpta.data.pulsar import BACKEND_FLAGS, Labels, Pulsar, backends_from_flags, flag_columns
from hpcpta.errors import InputError
from hpcpta.quantities import Array

NEEDED = ("Name", "TOAs in seconds", "Residuals", "TOA uncertainties", "Design matrix", "Pulsar sky position")


def read_hdf5(path: Path, with_design: bool = True, with_flags: bool = False) -> list[Pulsar]:
    with h5py.File(path, "r", locking=False) as file:
        if missing := [name for name in NEEDED if not isinstance(file.get(name), h5py.Dataset)]:
            raise InputError(f"{path}: the dataset '{missing[0]}' is missing. Give a NANOGrav derivative file.")
        names = [name for name in (file.get("Flags", ()) if with_flags else BACKEND_FLAGS) if f"Flags/{name}" in file]
        # A small file can unpack to any size, so the sizes are looked at first.
        for name in (*NEEDED, "Radio frequencies", "Raw TOAs in seconds", *(f"Flags/{name}" for name in names)):
            if name in file and (shape := file[name].shape):
                require_size(shape[0], math.prod(shape[1:]), path)

        def numbers(name: str) -> Array:
            return np.asarray(file[name][()], dtype=float)

        toas_s = numbers("TOAs in seconds")
        flags = {name: _labels(file[f"Flags/{name}"]) for name in names}
        extras: dict[str, Any] = flag_columns(flags) if with_flags else {}
        if with_flags and "Raw TOAs in seconds" in file:
            extras["stoas"] = numbers("Raw TOAs in seconds")
        pulsar = Pulsar(
            name=str(_labels(file["Name"])[0]).strip(),
            source=str(path),
            position=numbers("Pulsar sky position"),
            toas_s=toas_s,
            residuals_s=numbers("Residuals"),
            errors_s=numbers("TOA uncertainties"),
            backends=backends_from_flags(flags, toas_s.size),
            radio_mhz=numbers("Radio frequencies") if "Radio frequencies" in file else None,
            design=numbers("Design matrix") if with_design else None,
            extras=extras,
        )
    return [pulsar]


def _labels(dataset: h5py.Dataset) -> Labels:
    # A flag has few values and many TOAs, so decode each value once.
    values, which = np.unique(np.atleast_1d(dataset[()]), return_inverse=True)
    return np.array([value.decode() for value in values], dtype=str)[which]
