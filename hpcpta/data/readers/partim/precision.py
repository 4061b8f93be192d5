"""Refuses to time a pulsar on a machine whose `long double` is too narrow for it."""

import numpy as np

from hpcpta.errors import InputError

# The 80-bit format has 1.1e-19, which resolves an MJD to 0.3 ns. A double resolves it to 600 ns.
COARSEST_EPSILON = 2e-19


def require_extended_precision(source: object) -> None:
    """Raise InputError, naming `source`, unless `long double` arithmetic keeps 64 bits or more.

    tempo2 and PINT both hold dates and phases in that type.
    """
    one = np.longdouble(1)
    epsilon = np.finfo(np.longdouble).eps
    # An emulator may have the wide format, and still round each sum to a double.
    if epsilon > COARSEST_EPSILON or one + epsilon == one:
        raise InputError(
            f"{source}: this machine's long double is no wider than a double, as on Apple silicon, so the residuals of "
            "par and tim files would be hundreds of nanoseconds off. Run hpcpta convert on an x86-64 or ARM Linux "
            "machine, and give its feather files here."
        )
