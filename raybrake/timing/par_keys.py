"""The kinds of key that a par file holds. The lists follow tempo2 2023.05 and PINT 1.1.8."""

import re

ALIASES = {
    "PSR": "PSRJ", "RA": "RAJ", "DEC": "DECJ", "P": "P0", "PDOT": "P1", "F": "F0", "E": "ECC", "CLOCK": "CLK",
    "LAMBDA": "ELONG", "BETA": "ELAT", "PMLAMBDA": "PMELONG", "PMBETA": "PMELAT", "SOLARN0": "NE_SW", "NE1AU": "NE_SW",
    "EFAC": "T2EFAC", "EQUAD": "T2EQUAD", "FB": "FB0", "ECCDOT": "EDOT", "DTHETA": "DTH", "WEIGHT": "MODE",
    "VARSIGMA": "STIGMA",
}  # fmt: skip

# These select TOAs, or may be given many times. raybrake applies them itself.
REPEATABLE = re.compile(
    r"(SAT|F|DM)?JUMP|FDJUMP(\d+|DM)|FD\d+JUMP|(T2|DM)(EFAC|EQUAD)|TN(EF|EQ|SQ)|(TNS?)?ECORR|PHASE|TOFFSET"
    r"|DMOFF|_DM"
)
# So it does these, which PINT ignores or reads otherwise.
APPLIED = re.compile(
    r"GL(EP|PH|F[012]|F0D[23]?|TD[23]?)_\d+|EXP(EP|PH|TAU|INDEX)_\d+|GAUS(EP|AMP|SIG|INDEX)_\d+"
    r"|START|FINISH|TRES|TRACK|BRAKE|TNGLOBALE[FQ]|GLOBAL_EFAC|FDJUMPLOG|FDJUMP_SCALE|DM_SERIES|EPHEM|EPHVER|TEMPO1"
    r"|NHARM|DMMODEL|JUMP_\d+"
)
# Records of the last fit, options of the fitter, and noise models that ours replace. None moves a residual.
UNUSED = re.compile(
    r"NITS|NTOA|CHI2R?|DMRES|DMDATA|TZR\w*|MODE|INFO|PSRB|CLK|CLK_CORR_CHAIN|EOP_FILE|NOTRACK|IBOOT|ROBUST|REFPHS"
    r"|[NT]SPAN|AVERAGERES|CONSTRAIN\w*|RNAMP|RNIDX|ADDTNGLOBALEQ|EPH(EM)?_FILE|DMX(EP|F1|F2)_\d+"
    r"|_CM"  # the common mode of a DM model, which is timing noise and stays in the residuals
    r"|TN(RED|DM(AMP|GAM|C|F)|CHROM(AMP|GAM|C$|F)|SW|SUBTRACT|BAND|GROUP|_QP)\w*"
)
# Polynomials, pieces, sinusoids and interpolated offsets. They number the pulses, and are then put back into the phase,
# as they may carry ν̈ and the timing noise.
WHITENING = re.compile(
    r"F([3-9]|\d\d)|WAVE(\d+|_OM|EPOCH)|S?IFUNC\d*|WX(EPOCH|FREQ|SIN|COS)\w*|PW(START|STOP|EP|PH|F[012])_\d+"
)
# tempo2 turns these into phase. Where PINT does not know one, and it is not zero, the pulsar is refused.
CHANGES_PHASE = re.compile(
    r"PM(RA|DEC|ELONG|ELAT|LAMBDA|BETA)2|PMRV|DSHK|D_AOP|DMASSPLANET\d*|DPHASEPLANET\d*|IPERHARM|NO_SS_SHAPIRO|IPM"
    r"|DM_[SC]1YR|DMVAL\w*|_NE_SW|CM\d*|SX\w*_\d+|NE_SW_(SIN|IFUNC)|FDD[CI]|WAVDM\w*|WAVEDM\w*|WAVE_\w+"
    r"|S?ORBIFUNC\d*|S?QIFUNC\w*|QUAD\w*|S?TEL(_\w+|[XYZ]\d*)|C?GW\w+|SWITCH\w*|DF1|TN(DMEVENT|SHAPELETEVENT)"
    r"|WHITE_NOISE_MODEL|GL\w+_\d+|BPJ\w+|FB\d+|(PB|A1|T0|OM|E|ECC|TASC|EPS[12]|PBDOT|XDOT|A1DOT|OMDOT)_\d+"
    r"|PB|A1|T0|OM|ECC|TASC|EPS[12](DOT)?|(X?PB|PB2|X?OM|OM2|X|X2|A1|A2|E)DOT|GAMMA|M2|SINI|SHAPMAX|KIN|KOM|H[34]|STIG"
    r"|DR|DTH|A0|B0|BPP?|AFAC|ORBPX|F\d+|DM\d+|FD\d+"
)
NUMERIC = re.compile(
    r"F\d+|P[012]|PEPOCH|DM|PB|PBDOT|A1|ECC|M2|PX|PMRA|PMELONG|FB\d+|TRACK|TNGLOBALE[FQ]|GLOBAL_EFAC"
    r"|START|FINISH|BRAKE|JUMP_\d+|(GL|EXP|GAUS)\w+_\d+"
)
OF_AN_ORBIT = re.compile(
    r"(X?PB|PB2|X?OM|OM2|X|X2|A1|A2|E|EPS[12])DOT|T0|OM|ECC|TASC|EPS[12]|GAMMA|M2|MTOT|SINI|SHAPMAX|KIN|KOM|H[34]|STIGMA"
)
WITHOUT_A_VALUE = ("TEMPO1", "NO_SS_SHAPIRO")
# What becomes of each of PINT's components that moves a TOA. One that is not here is refused by name.
COMPONENTS = {
    "counted": re.compile(r"Spindown|PiecewiseSpindown|Wave|WaveX|IFunc"),  # in ν, ν̇ and ν̈
    "constant": re.compile(r"AbsPhase|PhaseOffset"),
    "applied here": re.compile(r"Glitch|PhaseJump|FDJump|FDJumpDM|DispersionJump"),
    "delay": re.compile(  # on the way from the star, and no part of its rotation
        r"Astrometry\w+|Binary\w+|SolarSystemShapiro|TroposphereDelay|SolarWindDispersionX?|DispersionDMX?|DMWaveX"
        r"|ChromaticCMX?|CMWaveX|FD|SimpleExponentialDip|ChromaticGaussianEvent"
    ),
}
WRITTEN_BY_PINT = re.compile(r"[#C]\s*(PINT_version:|Format:\s*pint)", re.IGNORECASE)  # in a par or tim file
