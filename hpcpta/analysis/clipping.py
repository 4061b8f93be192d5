"""Drops the outliers that `clip_sigma` asks to be dropped, and lists them."""

from dataclasses import dataclass

import numpy as np

from hpcpta.analysis.outliers import describe_outliers, find_outliers
from hpcpta.data.pulsar import Pulsar, PulsarMetadata
from hpcpta.findings import Finding, note
from hpcpta.model.array import Model
from hpcpta.model.builder import metadata_of
from hpcpta.model.settings import ModelSettings
from hpcpta.quantities import Indices


@dataclass(frozen=True)
class Clipping:
    """The outliers that one pulsar loses: their indices, the metadata of the TOAs left, and a note that lists them."""

    dropped: Indices
    metadata: PulsarMetadata
    findings: list[Finding]

    def applied_to(self, pulsar: Pulsar) -> Pulsar:
        """Return the pulsar without the dropped TOAs."""
        return _without_toas(pulsar, self.dropped)


def clip(model: Model, settings: ModelSettings, sigma: float, index: int, pulsar: Pulsar) -> Clipping:
    """Find the TOAs that lie over `sigma` standard deviations from their prediction by the others.

    Raises:
        InputError: They are too many to be outliers.
    """
    screening = find_outliers(model, index, pulsar, sigma)
    if screening is None or not len(screening.outliers):
        return Clipping(np.zeros(0, np.intp), model.pulsars[index].metadata, [])
    count = len(screening.outliers)
    if screening.overrun:
        problem = f"clip_sigma = {sigma:g} would drop {count} TOAs or more, too many to be outliers"
        raise pulsar.error(f"{problem}. Check its timing model and error bars, or raise clip_sigma.")
    heading = f"clip_sigma = {sigma:g} drops {count} of {len(pulsar.toas_s):,} TOAs:"
    listing = note("clipped", "\n  ".join([heading, *describe_outliers(pulsar, screening)]))
    metadata = metadata_of(_without_toas(pulsar, screening.outliers), settings)
    return Clipping(screening.outliers, metadata, [listing.about(pulsar.name)])


def _without_toas(pulsar: Pulsar, toas: Indices) -> Pulsar:
    """Return the pulsar without the TOAs at these indices."""
    return pulsar.select(np.delete(np.arange(len(pulsar.toas_s)), toas)) if len(toas) else pulsar
