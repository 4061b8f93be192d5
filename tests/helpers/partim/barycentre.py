"""Par and tim files with TOAs at the barycentre, whose residuals are known without a timing package."""

from decimal import Decimal

import numpy as np

from hpcpta.data.sky import unit_vector
from tests.helpers.field import assert_close

DELAYS_S = np.random.default_rng(0).normal(0, 1e-6, 12)
B1855 = unit_vector(15 * (18 + 57 / 60 + 36.391 / 3600), 9 + 43 / 60 + 17.21 / 3600)
EQUATORIAL = "RAJ 18:57:36.391 1\nDECJ 09:43:17.21 1"


def toa_lines(site="@"):
    """A pulsar of 200 Hz, or of any whole part of that, has a pulse at the start of every day."""
    days = [55000 + 70 * index + Decimal(delay) / 86400 for index, delay in enumerate(DELAYS_S)]
    return [f"obs{i} 1400 {day:.17f} 1.5 {site} -f {'AB'[i % 2]}" for i, day in enumerate(days)]


def save(folder, more="UNITS TDB", f0=200, place=EQUATORIAL, tim=None):
    """Write a par and a tim file in the folder, with `more` as further par lines, and return the par file's path."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "a.par").write_text(f"PSR B1855+09\n{place}\nF0 {f0} 1\nF1 0 1\nPEPOCH 55000\nCLK TT(TAI)\n{more}\n")
    (folder / "a.tim").write_text("\n".join(["FORMAT 1", *(tim or toa_lines())]))
    return folder / "a.par"


def assert_delays(pulsar, delays_s=DELAYS_S):
    """Assert that the pulsar's residuals equal these delays within 2 ns, apart from a constant."""
    assert_close(pulsar.residuals_s - pulsar.residuals_s.mean(), delays_s - delays_s.mean(), 2e-9)
