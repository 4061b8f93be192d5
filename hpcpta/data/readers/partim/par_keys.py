"""Every key that tempo2 2025.02.1 reads from a par file, sorted by what becomes of it. Keys are in capitals."""

import re


def _any_of(*patterns: str) -> re.Pattern[str]:
    """Compile a regular expression that matches any of the space-separated patterns in the arguments."""
    return re.compile("|".join(" ".join(patterns).split()))


# Other spellings that both packages accept.
ALIASES = {
    "RA": "RAJ",
    "DEC": "DECJ",
    "LAMBDA": "ELONG",
    "BETA": "ELAT",
    "PMLAMBDA": "PMELONG",
    "PMBETA": "PMELAT",
    "F": "F0",
    "NE1AU": "NE_SW",
    "SOLARN0": "NE_SW",
    "E": "ECC",
    "XDOT": "A1DOT",
    "ECCDOT": "EDOT",
}

# --- Applied as tempo2 applies them, by either package.
ASTROMETRY = _any_of("RAJ DECJ ELONG ELAT PMRA PMDEC PMELONG PMELAT PX")
SPIN = _any_of(r"F\d F1[0-2] GL(PH|F0|F1|F2|F0D|TD)_\d+")
ORBIT = _any_of(
    r"PB PBDOT FB\d+ A1 A1DOT T0 ECC EDOT OM OMDOT GAMMA TASC EPS[12] EPS[12]DOT",
    "M2 SINI SHAPMAX H3 H4 STIG KIN KOM DR DTH A0 B0",
)
LINEAR = _any_of(r"DM[1-8]? DMX_\d+ NE_SW FD[1-9] JUMP FDJUMP[1-9] FDJUMPDM")
FITTABLE = _any_of(ASTROMETRY.pattern, SPIN.pattern, ORBIT.pattern, LINEAR.pattern)
WAVES = _any_of(r"WAVE_OM WAVEEPOCH WAVE\d+ SIFUNC IFUNC\d+")
EPOCHS = _any_of(r"PEPOCH POSEPOCH DMEPOCH DMXR[12]_\d+ GLEP_\d+")
SWITCHES = _any_of(
    "PSR[JB]? BINARY NHARM UNITS EPHVER EPHEM CLK TRACK NOTRACK DM_SERIES FDJUMP_SCALE IPM SWM",
    "PLANET_SHAPIRO CORRECT_TROPOSPHERE DILATEFREQ T2CMETHOD TIMEEPH",
)
WHITE_NOISE = _any_of("T2EFAC T2EQUAD EFAC EQUAD TNEF TNEQ TNGLOBALEF TNGLOBALEQ ECORR TNECORR")
APPLIED = _any_of(FITTABLE.pattern, WAVES.pattern, EPOCHS.pattern, SWITCHES.pattern, WHITE_NOISE.pattern)

# --- Cannot change the residuals, the errors or the design matrix.
RED_NOISE = _any_of(  # The run file states it.
    "RNAMP RNIDX TN(RED|DM|CHROM|SW)(AMP|GAM|C|FLOW|FLOG|FLOG_FACTOR|CORNER|TSPAN) TNSUBTRACT(RED|DM|CHROM|POLY)",
    r"TN_QP(PERIOD|LAM|SIG|RATIO) TNBANDDM TNBANDNOISE TNGROUPNOISE TDSW\w+",
)
CATALOGUE = _any_of(  # What the ATNF catalogue says of a pulsar beside its timing model.
    r"RM S\d+G? W[15]0 SPINDX TAU_SC DIST(_\w+)? ASSOC SURVEY TYPE BINCOMP NGLT DATE"
)
INERT = _any_of(
    # What a fit found, and how it was steered.
    "TRES DMRES NTOA CHI2R? START FINISH MODE WEIGHT NITS ROBUST IBOOT AVERAGERES CONSTRAINT_EFACTOR",
    # The zero of phase, which is marginalised, and predictions.
    "TZRMJD TZRSITE TZRFRQ TZRFREQ REFPHS NSPAN TSPAN",
    RED_NOISE.pattern,
    CATALOGUE.pattern,
    # Wideband DM measurements, which are not used.
    "DMDATA DMJUMP DMEFAC DMEQUAD",
    # tempo's, which tempo2 passes over.
    r"INFO ECL NPRNT GAIN DMX DMX(EP|F1|F2)_\d+",
)

# --- Refused by the PINT path, with the advice to use tempo2.
TEMPO2_ONLY = _any_of(
    # Time scales, ephemerides and telescopes.
    "TEMPO1 CLK_CORR_CHAIN EOP_FILE EPHEM_FILE EPH_FILE NO_SS_SHAPIRO TOFFSET SATJUMP FJUMP PHASE IPERHARM",
    r"DMASSPLANET\d+ DPHASEPLANET\d+ TELEPOCH TEL[XYZ]\d* S?TEL_\w+",
    # Spin and position.
    r"P P0 P1 PDOT BRAKE GL(F0D|TD)[23]_\d+ PMRV DSHK PM(RA|DEC|LAMBDA|BETA|ELONG|ELAT)2",
    # Propagation.
    r"DMMODEL DMOFF _DM _CM DM_[SC]1YR DM9 CM\d* CHROM_INDEX TNCHROMIDX CHROMX(R[12])?_\d+ FDDC FDDI",
    r"NE_SW_SIN NE_SW_IFUNC _NE_SW SX(R[12]|ER)?_\d+ (EXP(EP|PH|TAU|INDEX)|GAUS(EP|AMP|SIG|INDEX))_\d+",
    # Orbits.
    r"(PB|A1|T0|ECC|OM)_\d+ BPJ(EP|PH|A1|EC|OM|PB)_\d+ OM2DOT PB2DOT X2DOT A2DOT ORBPX XPBDOT XOMDOT DTHETA",
    r"MTOT AFAC BP BPP D_AOP S?ORBIFUNC\d*",
    # Further signals, and constraints on them.
    r"WAVE_(FREQ|SCALE|SIN\d*|COS\d*) WAVDM\w+ QUAD\w+ S?QIFUNC\w+ C?GW(ECC|M|CS|B)?_\w+ CONSTRAIN",
    "TNDMEVENT TNSHAPELETEVENT",
    # White noise that has no counterpart here.
    "WHITE_NOISE_MODEL TNSQ ADDTNGLOBALEQ TNSECORR ESCORR",
)

# --- PINT's own, which tempo2 would pass over.
PINT_ONLY = _any_of(
    r"CLOCK PHOFF STIGMA VARSIGMA NHARMS K96 LNEDOT A1DOT2 FD\d+JUMP FDJUMPLOG SWP SWEPOCH NE_SW\d+",
    r"(DM|CM)?WX\w+ SWX\w+ CMX\w+ CMEPOCH PW\w+ ORBWAVE\w+ EXPDIP\w+ CHROMGAUSS\w+ (XR[12]|T0X|A1X)_\d+",
    "VLBIA[XYZ] BINARY2 K(IN|OM)IAU",
)

SELECTING = _any_of(
    r"JUMP SATJUMP FDJUMP\d+ FD\d+JUMP FDJUMPDM DMJUMP DMEFAC DMEQUAD (T2)?E(FAC|QUAD) TNE[FQ] (TN)?ECORR"
)
FILES = _any_of("EOP_FILE EPHEM_FILE EPH_FILE WHITE_NOISE_MODEL")  # their values name files


def is_listed(key: str) -> bool:
    """Return whether a par file's key, in capitals, is known here as one of tempo2's or PINT's."""
    return any(keys.fullmatch(key) for keys in (APPLIED, INERT, TEMPO2_ONLY, PINT_ONLY))
