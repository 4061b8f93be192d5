"""Makes a caller's PINT objects mean what the same par and tim files would."""

from copy import deepcopy
from typing import Any

from hpcpta.data.readers.partim.fit_flags import with_fit_flags
from hpcpta.data.readers.partim.par import Par


def with_spin_and_dmx_free(model: Any, par: Par, toas: Any) -> Any:
    """Return a copy of PINT's model in which the spin and DMX are not frozen. `par` is that model as text."""
    model = deepcopy(model)
    if "F1" not in model.params:
        model.components["Spindown"].add_param(model.F0.new_param(1), setup=True)
    if model.F1.value is None:
        model.F1.value = 0.0
    flagged = with_fit_flags(par, free=(), hold=(), site_mjds=toas.get_mjds().value)
    for line in flagged.having(r"F\d+|DMX_\d+"):
        if line.fitted:
            model[line.key].frozen = False
    return model
