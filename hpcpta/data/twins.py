"""Finds pulsars that seem to be one pulsar under two names. They would pass for a strongly correlated pair."""

import re
from collections.abc import Sequence

import numpy as np

from hpcpta.data.pulsar import PulsarMetadata
from hpcpta.data.sky import in_b1950, separation_deg
from hpcpta.findings import Finding, refusal

SAME_PLACE_DEG = 1 / 3600
ROUGH_PLACE_DEG = 1.0  # enterprise has put some B-named pulsars this far from their place
_NAME = re.compile(r"(?i)(?:PSR[ _-]?)?(?P<epoch>[JB]?)(?P<place>\d{4}[+-]\d{2,4})(?P<suffix>.*)")
_CLUSTER_LETTERS = re.compile(r"[A-Z]|a[a-z]")  # as in J0024-7204C and J1748-2446ad


def twin_findings(pulsars: Sequence[PulsarMetadata]) -> list[Finding]:
    """Return a refusal for each pair of pulsars whose positions and names say that they are the same."""
    positions = np.array([pulsar.position / np.linalg.norm(pulsar.position) for pulsar in pulsars])
    findings = []
    for index, first in enumerate(pulsars):
        near = np.flatnonzero(positions[:index] @ positions[index] > np.cos(np.radians(ROUGH_PLACE_DEG))).tolist()
        if twin := next((pulsars[other] for other in near if _are_twins(pulsars[other], first)), None):
            apart = f"{3600 * separation_deg(twin.position, first.position):.2g} arcseconds apart"
            problem = f"{twin.name} and {first.name} are {apart}, and seem to be one pulsar under two names"
            hint = "Give all of its TOAs one name, or leave one out with exclude."
            findings.append(refusal("twins", f"{problem}, which would pass for a correlated pair. {hint}"))
    return findings


def _are_twins(first: PulsarMetadata, second: PulsarMetadata) -> bool:
    """Return whether two pulsars within ROUGH_PLACE_DEG of each other are one, by their names and positions."""
    at_one_place = separation_deg(first.position, second.position) < SAME_PLACE_DEG
    first_name = _NAME.fullmatch(first.name)
    second_name = _NAME.fullmatch(second.name)
    if not (first_name and second_name):
        return at_one_place
    suffixes = {first_name["suffix"], second_name["suffix"]}
    if len(suffixes) == 2 and all(re.fullmatch("[A-Z]", suffix) for suffix in suffixes):
        return False  # two of one cluster, which a table may give one position, or the double pulsar
    if at_one_place:
        return True
    if len(suffixes) == 2 and any(map(_CLUSTER_LETTERS.fullmatch, suffixes)):
        return False
    if (first_name["epoch"].upper() == "B") == (second_name["epoch"].upper() == "B"):
        return first_name["place"].startswith(second_name["place"]) or second_name["place"].startswith(
            first_name["place"]
        )
    if first_name["epoch"].upper() == "B":
        return first_name["place"].startswith(_b_name_at(second))
    return second_name["place"].startswith(_b_name_at(first))


def _b_name_at(pulsar: PulsarMetadata) -> str:
    """Return the digits of the B name that a pulsar at this one's position would have, such as 1855+09."""
    x, y, z = in_b1950(pulsar.position)
    minutes = int(np.degrees(np.arctan2(y, x)) % 360 * 4)
    return f"{minutes // 60:02}{minutes % 60:02}{'-' if z < 0 else '+'}{int(abs(np.degrees(np.arcsin(z)))):02}"
