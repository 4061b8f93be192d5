"""Writes pulsars in the HDF5 layout of NANOGrav's 15-year release."""

import h5py
import numpy as np

from tests.helpers.field import design_of


def save_hdf5(path, pulsar, flags=None, **changes):
    """Write the pulsar as an HDF5 file, and return its path. `changes` replace datasets, and None leaves one out."""
    datasets = {
        "Name": [pulsar.name.encode()],
        "TOAs in seconds": pulsar.toas_s,
        "Residuals": pulsar.residuals_s,
        "TOA uncertainties": pulsar.errors_s,
        "Radio frequencies": pulsar.radio_mhz,
        "Design matrix": design_of(pulsar),
        "Pulsar sky position": pulsar.position,
    }
    datasets |= {f"Flags/{name}": np.char.encode(each) for name, each in (flags or {"f": pulsar.backends}).items()}
    with h5py.File(path, "w") as file:
        for name, values in (datasets | changes).items():
            if values is not None:
                file.create_dataset(name, data=values, compression="gzip")
    return path
