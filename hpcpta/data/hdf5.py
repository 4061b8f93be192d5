"""NANOGrav's HDF5 files (the `derivative_file` format)."""

from pathlib import Path

import h5py
import numpy as np

from hpcpta.data.pulsar import BACKEND_FLAGS, Labels, Pulsar, backends_from_flags
from hpcpta.errors import InputError
from hpcpta.quantities import Array

NEEDED = ("Name", "TOAs in seconds", "Residuals", "TOA uncertainties", "Design matrix", "Pulsar sky position")


def read_hdf5(path: Path, with_design: bool = True) -> list[Pulsar]:
    with h5py.File(path, "r", locking=False) as file:
        if missing := [name for name in NEEDED if not isinstance(file.get(name), h5py.Dataset)]:
            raise InputError(f"{path}: the dataset '{missing[0]}' is missing. Give a NANOGrav derivative file.")

        def numbers(name: str) -> Array:
            return np.asarray(file[name][()], dtype=float)

        toas_s = numbers("TOAs in seconds")
        flags = {name: _labels(file[f"Flags/{name}"]) for name in BACKEND_FLAGS if f"Flags/{name}" in file}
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
        )
    return [pulsar]


def _labels(dataset: h5py.Dataset) -> Labels:
    # A flag has few values and many TOAs, so decode each value once.
    values, which = np.unique(np.atleast_1d(dataset[()]), return_inverse=True)
    return np.array([value.decode() for value in values], dtype=str)[which]
