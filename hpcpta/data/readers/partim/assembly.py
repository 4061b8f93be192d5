"""A pulsar from a timing package's results, and from what the par and tim files say of backends and noise."""

from collections.abc import Sequence
from dataclasses import replace

from hpcpta.data.clock_errors import would_matter
from hpcpta.data.pulsar import Pulsar, Reading, backends_from_flags
from hpcpta.data.readers.partim.exchange import Timing
from hpcpta.data.readers.partim.masks import flag_table, spelt_as_in, with_site_codes, with_tim_jumps
from hpcpta.data.readers.partim.par import Par
from hpcpta.data.readers.partim.par_noise import white_noise
from hpcpta.data.readers.partim.tim import Tim
from hpcpta.data.readers.partim.unapplied import unapplied_in_tempo2s_dialect
from hpcpta.data.readers.partim.whitening import whitening_findings
from hpcpta.findings import Finding, warning


def prepared(par: Par, tim: Tim) -> Par:
    """Return the par file as it is to be timed with this tim file. Its notes gain the findings about its lines."""
    if tim.as_tempo2 and tim.toas[-1].jumps:
        for line in par.having(r"FDJUMP(\d+|DM)"):
            problem = f"tempo2 would apply {line.key} to all TOAs within a JUMP of {tim.path.name}"
            raise par.error(line, f"{problem}. Replace the tim file's JUMPs by flags, and JUMPs in the par file.")
    par = with_tim_jumps(spelt_as_in(tim, par), tim)
    findings = [*par.notes, *whitening_findings(par)]
    if tim.as_tempo2:
        findings += unapplied_in_tempo2s_dialect(par)
    return replace(par, notes=tuple(findings))


def assembled(par: Par, tim: Tim, timing: Timing, notes: Sequence[Finding], uses_own_white_noise: bool) -> Pulsar:
    """Return the pulsar that a timing package's results make, with the files' flags, backends and white noise.

    `notes` are further findings to attach. `uses_own_white_noise` is whether the run takes its white noise from the par
    file.
    """
    par, tim = with_site_codes(par, tim, timing.site_codes)
    flags = flag_table(tim.toas)
    backends = backends_from_flags(flags, len(tim.toas))
    white = white_noise(par, tim, timing.errors_s, backends, uses_own_white_noise)
    notes = [*timing.notes, *notes, *par.notes, *tim.notes]
    if "pp_dm" in flags:
        notes.append(warning("wideband", "its TOAs are wideband, and their DM measurements are not used."))
    return Pulsar(
        name=par.name,
        source=par.source,
        position=timing.position,
        toas_s=timing.toas_s,
        residuals_s=timing.residuals_s,
        errors_s=white.errors_s,
        backends=backends,
        radio_mhz=timing.radio_mhz,
        design=timing.design,
        noise=white.dictionary,
        ecorr_toas=white.ecorr_toas,
        extras={"stoas": timing.site_toas_s, "telescope": timing.sites},
        flags=flags,
        findings=tuple(dict.fromkeys(notes)),
        clock_errors=tuple(timing.clock_errors) if would_matter(timing.clock_errors, white.errors_s) else (),
        reading=Reading(timing.package, timing.ephemeris, timing.clock, str(tim.path)),
    )
