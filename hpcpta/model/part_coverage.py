"""Former names."""

from hpcpta.model.builder import metadata_of

outline_of = metadata_of

__all__ = ["metadata_of", "outline_of"]
