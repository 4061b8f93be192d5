"""The [data] table of a run file."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from hpcpta.schema import Section


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


class DataSettings(Section):
    files: Annotated[list[str], BeforeValidator(_listed), Field(min_length=1)]
    noise: str | None = None
    equad: Literal["t2equad", "tnequad"] | None = None
