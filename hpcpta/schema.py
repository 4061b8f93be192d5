"""What all tables of a run file have in common."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, model_validator

from hpcpta.errors import suggest

Count = Annotated[int, Field(ge=1)]
Positive = Annotated[float, Field(gt=0)]


class Section(BaseModel):
    """A table of the run file: frozen, strictly typed, and without unknown keys.

    The text below each field is its entry in the manual's reference.
    """

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False, extra="forbid")

    @classmethod
    def known_keys(cls, table: dict[str, Any]) -> list[str]:
        """Return the keys that this table of the run file may have."""
        return list(cls.model_fields)

    @classmethod
    def arranged(cls, table: dict[str, Any]) -> dict[str, Any]:
        """Return a table of the run file rearranged to match the fields. A subclass overrides it if they differ."""
        return table

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        """Raise ValueError at a key that the table does not know, and suggest the nearest one that it does."""
        if isinstance(table, dict):
            known = cls.known_keys(table)
            if unknown := [key for key in table if key not in known]:
                raise ValueError(f"unknown key '{unknown[0]}'. {suggest(str(unknown[0]), known)}")
            return cls.arranged(table)
        return table
