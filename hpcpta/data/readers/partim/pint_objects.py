"""Makes a caller's PINT objects mean what the same par and tim files would."""

from copy import deepcopy
from typing import Any

from hpcpta.data.readers.partim.fit_flags import with_fit_flags
from hpcpta.data.readers.partim.par import Par
from hpcpta.data.readers.partim.pint_clocks import applied_standard, standard_of
from hpcpta.findings import Finding, refusal


def with_spin_and_dmx_free(model: Any, par: Par, toas: Any, frees_dmx: bool = True) -> Any:
    """Return a copy of PINT's model in which the spin and DMX are not frozen. `par` is that model as text."""
    model = deepcopy(model)
    if "F1" not in model.params:
        model.components["Spindown"].add_param(model.F0.new_param(1), setup=True)
    if model.F1.value is None:
        model.F1.value = 0.0
    flagged = with_fit_flags(par, free=(), hold=(), site_mjds=toas.get_mjds().value, frees_dmx=frees_dmx)
    for line in flagged.having(r"F\d+|DMX_\d+"):
        if line.fitted:
            model[line.key].frozen = False
    return model


def stand_in_findings(model: Any, toas: Any) -> list[Finding]:
    """Refuse TOAs that were loaded with another ephemeris or time standard than their model names.

    That is what `get_TOAs` does when it is not given the model.
    """
    if set(toas.get_obss()) == {"barycenter"}:
        return []
    findings = []
    reload = "Load them with get_TOAs(..., model=model)"
    ephemeris = str(toas.ephem).upper()
    if model.EPHEM.value and model.EPHEM.value.upper() != ephemeris:
        problem = f"its model names the ephemeris {model.EPHEM.value}, but its TOAs were loaded with {ephemeris}"
        findings.append(refusal("ephemeris", f'{problem}. {reload}, or set ephemeris = "{ephemeris}" under [data].'))
    stated = model.CLOCK.value
    applied = applied_standard(toas)
    is_any_year = stated == "TT(BIPM)" and applied != "TT(TAI)"
    if stated and standard_of(stated) != applied and not is_any_year:
        problem = f"its model names the time standard {stated}, but its TOAs were corrected to {applied}"
        findings.append(refusal("time_standard", f'{problem}. {reload}, or set model.CLOCK.value = "{applied}".'))
    return findings
