"""The sampling methods, by the names that run files and summaries use."""

from enum import StrEnum


class Method(StrEnum):
    """A sampling method. `samplers.SAMPLERS` says what each is made of, and what it needs."""

    METROPOLIS_WITHIN_GIBBS = "blocked"  # on the dense engine, inside surrogate transitions
    COLLAPSED_GIBBS = "nested"
    METROPOLIS = "metropolis"
    SWEEP = "sweep"
