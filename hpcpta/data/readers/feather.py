"""The feather files of enterprise and discovery."""

import json
import re
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa
from pyarrow import feather

from hpcpta.data.clock_errors import ClockError
from hpcpta.data.pulsar import (
    BACKEND_FLAGS,
    GEOMETRY,
    Labels,
    Pulsar,
    Reading,
    backends_from_flags,
    distance_of,
    geometry_of,
)
from hpcpta.data.size_limits import require_size
from hpcpta.errors import InputError
from hpcpta.findings import from_json, to_json
from hpcpta.quantities import Array, Vector

_OWN_COLUMN = re.compile(
    r"(toas|stoas|residuals|toaerrs|freqs|(Mmat|sunssb|pos_t|planetssb|hpcpta_clock_error)(_\d+)+)"
)
_ECORR_MARKS = "hpcpta_ecorr_"  # begins the name of a column that marks the TOAs of an ECORR
_FLAGS = ("backend_flags", *(f"flags_{flag}" for flag in BACKEND_FLAGS))


def read_feather(path: Path, with_design: bool = True, with_details: bool = False) -> list[Pulsar]:
    """Return the one pulsar in a feather file. `with_details` also reads its flags and the solar system's geometry."""
    with pa.OSFile(str(path)) as file:
        schema = pa.ipc.open_file(file).schema
    names = schema.names
    metadata = json.loads((schema.metadata or {}).get(b"json", "{}"))
    missing = [f"column '{name}'" for name in ("toas", "residuals", "toaerrs") if name not in names]
    missing += [f"metadata '{key}'" for key in ("name", "pos") if key not in metadata]
    if missing:
        raise InputError(f"{path}: the {missing[0]} is missing. Give a feather file as enterprise writes it.")
    design = [name for name in names if re.fullmatch(r"Mmat_\d+", name)]
    require_size(feather.read_table(path, ["toas"], use_threads=False).num_rows, len(design), path)
    design = design if with_design else []
    floats = [field.name for field in schema if pa.types.is_floating(field.type)]
    further = [name for name in floats if not _OWN_COLUMN.fullmatch(name)]
    extras = [
        name for name in names if name in ("stoas", "telescope") or (with_details and re.fullmatch("flags_.+", name))
    ]
    ecorrs = [field.name for field in schema if field.name.startswith(_ECORR_MARKS) and pa.types.is_boolean(field.type)]
    bodies = r"sunssb|planetssb_\d|pos_t" if with_details else "pos_t"
    geometry = [name for name in names if re.fullmatch(rf"({bodies})_\d", name)]
    clock_errors = metadata.get("hpcpta_clock_errors", {})  # the cause and the hint, by the name of their column
    wanted = {"toas", "residuals", "toaerrs", "freqs", *design, *further, *extras, *ecorrs, *geometry, *clock_errors}
    wanted |= {"backend_flags"} if "backend_flags" in names else set(_FLAGS)
    table = feather.read_table(path, [name for name in names if name in wanted], use_threads=False)

    # pyarrow's own way to numpy imports pandas, which takes longer than reading a whole array. DLPack's does not.
    def numbers(name: str) -> Vector:
        """Return a column of the feather table as floats."""
        column = table[name].cast(pa.float64(), safe=False).combine_chunks()
        return np.asarray(column if column.null_count else np.from_dlpack(column), dtype=float)

    def labels(name: str) -> Labels:
        """Return a column of the feather table as strings, with "" for a null."""
        column = table[name].cast(pa.string()).combine_chunks().dictionary_encode(null_encoding="encode")
        values = np.array([label or "" for label in column.dictionary.to_pylist()], dtype=str)
        return values[np.from_dlpack(column.indices).astype(np.intp)]

    if "backend_flags" in names:
        backends = labels("backend_flags")
    else:
        flags = {flag: labels(f"flags_{flag}") for flag in BACKEND_FLAGS if f"flags_{flag}" in names}
        backends = backends_from_flags(flags, table.num_rows)
    pulsar = Pulsar(
        name=str(metadata["name"]),
        source=str(path),
        position=np.array(metadata["pos"], dtype=float),
        toas_s=numbers("toas"),
        residuals_s=numbers("residuals"),
        errors_s=numbers("toaerrs"),
        backends=backends,
        radio_mhz=numbers("freqs") if "freqs" in names else None,
        design=np.column_stack([numbers(name) for name in design]) if design else None,
        noise=dict(metadata.get("noisedict") or {}),
        distance_kpc=distance_of(metadata.get("pdist")),
        columns={name.lower(): numbers(name) for name in further},
        extras={name: numbers(name) if name == "stoas" else labels(name) for name in extras if "flags_" not in name},
        flags={name.removeprefix("flags_"): labels(name) for name in extras if "flags_" in name},
        ecorr_toas={name.removeprefix(_ECORR_MARKS): np.asarray(table[name], dtype=bool) for name in ecorrs},
        findings=tuple(from_json(metadata.get("hpcpta_findings", ()))),
        clock_errors=tuple(ClockError(cause, hint, numbers(name)) for name, (cause, hint) in clock_errors.items()),
        reading=Reading(**reading) if (reading := metadata.get("hpcpta_reading")) else None,
        **geometry_of(_gathered({name: numbers(name) for name in geometry}, table.num_rows), table.num_rows),
    )
    return [pulsar]


def _gathered(columns: dict[str, Vector], count: int) -> dict[str, Array]:
    """Return enterprise's geometry arrays from feather columns like planetssb_2_0, with NaN for an absent column."""
    shapes = {"sunssb": (6,), "planetssb": (9, 6), "pos_t": (3,)}
    present = {name for name in shapes for column in columns if column.startswith(name)}
    arrays = {name: np.full((count, *shapes[name]), np.nan) for name in present}
    for name, array in arrays.items():
        for index in np.ndindex(array.shape[1:]):
            array[:, *index] = columns.get("_".join(map(str, (name, *index))), np.nan)
    return arrays


def write_feather(pulsar: Pulsar, file: BinaryIO) -> None:
    """Write a pulsar as a feather file that enterprise and discovery open. It needs a design matrix and frequencies."""
    assert pulsar.design is not None and pulsar.radio_mhz is not None
    columns = {
        "toas": pulsar.toas_s,
        "stoas": pulsar.toas_s,
        "residuals": pulsar.residuals_s,
        "toaerrs": pulsar.errors_s,
        "freqs": pulsar.radio_mhz,
        "backend_flags": pulsar.backends,
        **{f"flags_{name}": values for name, values in ({"f": pulsar.backends} | dict(pulsar.flags)).items()},
        **{f"Mmat_{index}": column for index, column in enumerate(pulsar.design.T)},
        **{name: column for name, column in pulsar.columns.items() if not _OWN_COLUMN.fullmatch(name)},
        **pulsar.extras,
        **{_ECORR_MARKS + name: marks for name, marks in pulsar.ecorr_toas.items()},
    }
    # enterprise opens no file that lacks these. Until the geometry is known, NaN keeps a model from using them.
    unknown = np.full(len(pulsar.toas_s), np.nan)
    columns |= {"sunssb_0": unknown, "planetssb_0_0": unknown}
    columns |= {f"pos_t_{axis}": np.full(len(unknown), value) for axis, value in enumerate(pulsar.position)}
    for field_name, name in GEOMETRY.items():
        if (array := getattr(pulsar, field_name)) is not None:
            columns |= {"_".join(map(str, (name, *index))): array[:, *index] for index in np.ndindex(array.shape[1:])}
    clock_errors = {f"hpcpta_clock_error_{index}": error for index, error in enumerate(pulsar.clock_errors)}
    columns |= {name: error.errors_s for name, error in clock_errors.items()}
    x, y, z = pulsar.position
    metadata = {
        "hpcpta_format": 1,
        "hpcpta_findings": to_json(pulsar.findings),
        "hpcpta_clock_errors": {name: [error.cause, error.cure] for name, error in clock_errors.items()},
        "hpcpta_reading": pulsar.reading and vars(pulsar.reading),
        "name": pulsar.name,
        "pos": pulsar.position.tolist(),
        "phi": np.arctan2(y, x) % (2 * np.pi),
        "theta": np.arccos(z),
        "noisedict": dict(pulsar.noise),
    }
    if pulsar.distance_kpc:
        metadata["pdist"] = pulsar.distance_kpc
    feather.write_feather(pa.table(columns, metadata={"json": json.dumps(metadata)}), file)
