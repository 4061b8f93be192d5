"""Former names."""

from hpcpta.model.signals.deterministic import Delay, Delays, Event

__all__ = ["Delay", "Delays", "Event"]
