"""The run file: its schema, and reading it."""

import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import Field, ValidationError, model_validator

from hpcpta.data.settings import DataSettings
from hpcpta.data.text import read_text
from hpcpta.errors import InputError
from hpcpta.mock.settings import MockSettings
from hpcpta.model.settings import ModelSettings, PulsarSettings
from hpcpta.schema import Count, Positive, Section

S = TypeVar("S", bound=Section)
Source = str | os.PathLike[str] | Mapping[str, Any]  # a run file's path, or its content
Engine = Literal["auto", "reduced", "dense"]


class SamplerSettings(Section):
    chains: Count = 4
    ranks_per_chain: Count = 1
    engine: Engine = "auto"
    method: Literal["auto", "blocked", "metropolis"] = "auto"
    seed: Annotated[int, Field(ge=0)] = 1
    target_ess: Positive = 400.0
    draws: Count | None = None
    burn_in: Annotated[int, Field(ge=0)] | None = None
    thin: Count = 1
    max_minutes: Positive | None = None
    checkpoint_seconds: Positive | None = None


class RunSettings(Section):
    data: DataSettings | None = None
    mock: MockSettings | None = None
    model: ModelSettings
    sampler: SamplerSettings = SamplerSettings()

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.data is None) == (self.mock is None):
            raise ValueError(f"it has {'both [data] and' if self.data else 'neither [data] nor'} [mock]. Give one.")
        return self


@dataclass(frozen=True)
class RunFile:
    settings: RunSettings
    origin: str  # for messages
    folder: Path  # to which its paths are relative

    def path(self, given: str) -> Path:
        return self.folder / Path(given).expanduser()

    def resolved(self) -> dict[str, Any]:
        """A run file that means the same from any folder, with every default written out."""
        table = self.settings.model_dump(exclude_none=True)
        for own in table["model"]["pulsars"].values():
            own |= {key: False for key in PulsarSettings.model_fields if key in table["model"] and key not in own}
        if data := self.settings.data:
            table["data"]["files"] = [str(self.path(pattern).absolute()) for pattern in data.files]
            table["data"] |= {"noise": str(self.path(data.noise).absolute())} if data.noise else {}
        return table


def read_run_file(source: Source | RunFile) -> RunFile:
    if isinstance(source, RunFile):
        return source
    table, origin, folder = read_tables(source)
    return RunFile(validated(RunSettings, table, origin), origin, folder)


def read_tables(source: Source) -> tuple[dict[str, Any], str, Path]:
    """The tables as they stand, a name for messages, and the folder to which paths are relative."""
    if isinstance(source, Mapping):
        return dict(source), "run settings", Path()
    path = Path(source)
    try:
        return tomllib.loads(read_text(path)), str(path), path.parent
    except tomllib.TOMLDecodeError as error:
        cure = "Write paths with / in place of \\." if "\\" in read_text(path) else "Correct it there."
        raise InputError(f"{path}: not valid TOML: {error}. {cure}") from None


def validated(schema: type[S], table: Mapping[str, Any], origin: str) -> S:
    try:
        return schema.model_validate(table)
    except ValidationError as error:
        first = error.errors()[0]
    keys, within = [], table
    for key in first["loc"]:  # pydantic's own entries, for the members of a union, are no keys of the file
        if isinstance(within, Mapping) and (key in within or first["type"] == "missing"):
            keys.append(str(key))
            within = within.get(str(key), {})
    if first["type"] == "value_error":
        problem = str(first["ctx"]["error"])
    elif first["type"] == "missing":
        problem = "this is missing. Add it."
    elif first["type"] in ("model_type", "dict_type"):
        problem = f"{first['input']!r} is not a table. Write it as [{'.'.join(keys)}], with its keys below."
    else:
        problem = f"{first['input']!r} is not allowed. {first['msg'].replace('Input should', 'It should')}."
    raise InputError(": ".join(part for part in (origin, ".".join(keys), problem) if part))
