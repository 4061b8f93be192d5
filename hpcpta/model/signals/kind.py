"""A kind of signal: a table that a run file may have under [model], and the code that builds its signals."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, create_model

from hpcpta.data.pulsar import Pulsar, SelectionSummary
from hpcpta.model.functions import Function
from hpcpta.model.signals.context import Assembly, Context
from hpcpta.model.signals.selection_summary import summarise_selection
from hpcpta.model.signals.signal import Signal
from hpcpta.schema import Section


class SignalSettings(Section):
    """The keys of one signal's table. The defaults of its properties are safe for any signal."""

    @property
    def selection(self) -> Function | None:
        """What picks the TOAs that the table's signal touches, or None for all of them."""
        return None

    @property
    def needs_details(self) -> bool:
        """Whether the table's signal may read a pulsar's flags, position or geometry. Loading those takes longer."""
        return True

    @property
    def has_functions(self) -> bool:
        """Whether the table has a user's Python function as its spectrum or its ORF."""
        return False


def summarise_table(table: SignalSettings, pulsar: Pulsar, place: str) -> dict[str, SelectionSummary]:
    """Return a summary of the pulsar's TOAs that a signal's table selects, under the table's place in the run file."""
    return {place: summarise_selection(pulsar, table.selection)}


@dataclass(frozen=True)
class Kind:
    """A table under [model], and how to build its signals.

    Attributes:
        key: The table is [model.KEY].
        settings: The class of its keys.
        build: Takes the table's settings and a Context, adds the parameters, and yields the signals.
        meaning: The table's line in the manual's reference.
        scope: "array" is built once. "pulsar" is built for each pulsar, which may override it under [model.pulsars].
        form: "optional" is one table or none, "always" has defaults if it is left out, and "named" is any number of
            tables [model.KEY.NAME].
        summarise: Takes the settings, a pulsar and the table's place, and returns what `build` must know of the TOAs.
            It runs on the one rank that reads the pulsar, whereas `build` runs on all, without the TOAs.
        finish: Runs once after all tables are built, for what spans the pulsars.
        validators: pydantic's validators for the value of KEY as a whole.
    """

    key: str
    settings: type[SignalSettings]
    build: Callable[[Any, Context], Iterable[Signal]]
    meaning: str
    scope: Literal["array", "pulsar"] = "array"
    form: Literal["optional", "always", "named"] = "optional"
    summarise: Callable[[Any, Pulsar, str], dict[str, SelectionSummary]] = summarise_table
    finish: Callable[[Assembly], None] | None = None
    validators: tuple[Any, ...] = ()

    def field(self) -> Any:
        """Return the annotated type, with its default, of the pydantic field that holds this kind's tables."""
        settings: Any = self.settings
        annotation: Any
        if self.form == "named":
            annotation = Annotated[dict[str, settings], Field(default_factory=dict)]
        elif self.form == "always":
            annotation = Annotated[settings, Field(settings())]
        else:
            annotation = Annotated[settings | None, Field(None)]
        return Annotated[annotation, Field(description=self.meaning), *self.validators]


@dataclass(frozen=True)
class Table:
    """One signal's table, as a run file states it."""

    kind: Kind
    name: str  # NAME for [model.KEY.NAME], and otherwise KEY
    settings: SignalSettings

    @property
    def place(self) -> str:
        """Where the table stands under [model], such as "red_noise" or "events.dip"."""
        return f"{self.kind.key}.{self.name}" if self.kind.form == "named" else self.name


class Tables(Section):
    """A part of the run file that holds signals' tables. `with_tables` gives it a field for each kind."""

    kinds: ClassVar[tuple[Kind, ...]] = ()

    def tables(self, scope: Literal["array", "pulsar"]) -> list[Table]:
        """Return the signals' tables of this scope in the order of their parameters: by kind, and then by name."""
        tables = []
        for kind in self.kinds:
            stated = getattr(self, kind.key)
            if kind.scope != scope or stated is None:
                continue
            by_name = stated if kind.form == "named" else {kind.key: stated}
            tables += [Table(kind, name, by_name[name]) for name in sorted(by_name)]
        return tables


def with_tables(base: type[Tables], kinds: Sequence[Kind]) -> Any:
    """Return a subclass of a settings class that also takes the tables of these kinds of signal."""
    keys = [*base.model_fields, *(kind.key for kind in kinds)]
    for kind in kinds:
        if keys.count(kind.key) > 1:
            raise TypeError(f"[model.{kind.key}] is defined twice. Give the new kind another key.")
    fields: dict[str, Any] = {kind.key: kind.field() for kind in kinds}
    extended = create_model(f"{base.__name__}WithTables", __base__=base, **fields)
    extended.kinds = (*base.kinds, *kinds)
    return extended
