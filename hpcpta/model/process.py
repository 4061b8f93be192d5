"""Former names."""

from hpcpta.model.signals.gaussian_process import CommonProcess, Process

__all__ = ["CommonProcess", "Process"]
