"""A par file's orbit as tempo2 means it, rewritten as one of PINT's models."""

import math
from decimal import Decimal

from raybrake.errors import InputError
from raybrake.timing.par import ParFile

_TINY = "1e-12"
_UNIT_OF_LARGE_RATES, _LARGEST_PLAIN_RATE = Decimal("1e-12"), Decimal("1e-7")
_SAME_INCLINATION = 0.5  # degrees: moving KIN by this much changes the delay by nanoseconds
_FROM_PERIASTRON, _FROM_NODE = {"T0", "ECC", "OM"}, {"TASC", "EPS1", "EPS2", "EPS1DOT", "EPS2DOT"}
_DD = {*_FROM_PERIASTRON, "DR", "DTH", "A0", "B0"}
# The terms that only some models have. tempo2 reads the others and then ignores them, where PINT would fail.
_TERMS = {
    "BT": _FROM_PERIASTRON,
    "DD": {*_DD, "M2", "SINI"},
    "DDS": {*_DD, "M2", "SHAPMAX"},
    "DDH": {*_DD, "H3", "STIG", "STIGMA"},
    "DDK": {*_DD, "M2", "KIN", "KOM"},
    "DDGR": {*_FROM_PERIASTRON, "M2", "MTOT", "XOMDOT"},
    "ELL1": {*_FROM_NODE, "M2", "SINI"},
    "ELL1k": {*_FROM_NODE, "M2", "SINI"},
    "ELL1H": {*_FROM_NODE, "H3", "H4", "STIG", "STIGMA", "NHARM"},
}


def _drop(par: ParFile, keys: set[str], model: str) -> None:
    for key in sorted(keys & par.single.keys()):
        par.notes.append(f"{key} is dropped, as the {model} model does not use it")
        del par.single[key]


def _set(par: ParFile, key: str, value: Decimal | float, *like: str) -> None:
    """It is free if any of the keys in `like` is."""
    par.single[key] = [str(value), "1" if any(par.fit_flag(each) in ("1", "2") for each in like) else "0"]


def _rate(par: ParFile, key: str) -> Decimal:
    """tempo2 tells a rate's unit from its size."""
    value = par.number(key)
    return value if abs(value) <= _LARGEST_PLAIN_RATE else value * _UNIT_OF_LARGE_RATES


def _orbital_frequency(par: ParFile, model: str) -> None:
    """Derivatives of the orbital frequency go with PB in tempo2's ELL1, where PINT needs FB0."""
    single = par.single
    higher = {f"FB{order}" for order in par.numbered("FB")}
    if "FB0" in single:
        return
    if not any(map(par.number, higher)):
        for key in higher:
            del single[key]
    elif model == "ELL1" and par.number("PB"):
        _set(par, "FB0", 1 / (par.number("PB") * 86400), "PB")
        del single["PB"]
        single.pop("PBDOT", None)  # tempo2 ignores it beside FB1
    else:
        _drop(par, higher, model)


def _from_periastron(par: ParFile) -> None:
    """e = |ε|, ω = arg(ε₂ + i ε₁) and T₀ = T_asc + PB ω/2π, since PINT has Kopeikin's terms only in that form."""
    if par.number("EPS1DOT") or par.number("EPS2DOT"):
        raise InputError(f"{par.path}: KIN and KOM cannot be modelled beside EPS1DOT or EPS2DOT. Fit without either.")
    eps1, eps2 = float(par.number("EPS1")), float(par.number("EPS2"))
    omega = math.atan2(eps1, eps2)
    days = par.number("PB") * Decimal(omega / math.tau)
    _set(par, "ECC", math.hypot(eps1, eps2), "EPS1", "EPS2")
    _set(par, "OM", math.degrees(omega), "EPS1", "EPS2")
    _set(par, "T0", par.number("TASC") + days, "TASC")
    _set(par, "PB", par.number("PB") + _rate(par, "PBDOT") * days, "PB")
    for key in (*_FROM_NODE, "OMDOT"):
        par.single.pop(key, None)


def _kopeikin_angles(par: ParFile) -> None:
    """T2 has the IAU's angles, and a Shapiro delay by SINI. DDK has Damour & Taylor's, and one by KIN."""
    inclination = float(par.number("KIN"))
    sine = float(1 - (-par.number("SHAPMAX").max(0)).exp() if "SHAPMAX" in par.single else par.number("SINI"))
    if "SINI" not in par.single and "SHAPMAX" not in par.single:
        if par.single.pop("M2", None):
            par.notes.append("M2 is dropped, as the T2 model has no Shapiro delay without SINI")
    elif par.number("M2"):
        acute = math.degrees(math.asin(min(abs(sine), 1)))
        stated = inclination
        inclination = acute if inclination < 90 else 180 - acute
        if abs(inclination - stated) > _SAME_INCLINATION:
            raise InputError(
                f"{par.path}: KIN is {stated:g}°, but the Shapiro delay's inclination is {inclination:.4g}°, which "
                "cannot be modelled. Write SINI KIN, and fit the orbit again."
            )
    _set(par, "KIN", 180 - inclination, "KIN", "SINI", "SHAPMAX")
    _set(par, "KOM", 90 - par.number("KOM"), "KOM")
    for key in ("SINI", "SHAPMAX"):
        par.single.pop(key, None)


def _resolve_t2(par: ParFile) -> str:
    """T2 is whichever model its keys call for."""
    keys, is_eccentric = par.single.keys(), "T0" in par.single
    has_kopeikin = keys >= {"KIN", "KOM"}
    if not is_eccentric and "ECC" in keys:
        raise InputError(f"{par.path}: ECC needs T0. With TASC, give EPS1 and EPS2 instead.")
    if not is_eccentric and "H3" in keys and keys & {"H4", "STIG", "STIGMA"}:
        if has_kopeikin:
            raise InputError(f"{par.path}: KIN and KOM cannot be modelled beside H3. Fit M2 and SINI KIN instead.")
        return "ELL1H"
    if "MTOT" in keys:
        if not is_eccentric or has_kopeikin:
            raise InputError(f"{par.path}: T2's MTOT cannot be modelled beside TASC or KOM. Fit the orbit without it.")
        return "DDGR"
    if has_kopeikin:
        if not is_eccentric:
            _from_periastron(par)
        _kopeikin_angles(par)
        return "DDK"
    return "ELL1" if not is_eccentric else "DDS" if "SHAPMAX" in keys else "DD"


def _link_inclination(par: ParFile, model: str) -> None:
    """The line "SINI KIN" ties the two."""
    if model == "DDK":
        par.single.pop("SINI", None)
    elif par.word("SINI") == "KIN":
        _set(par, "SINI", math.sin(math.radians(par.number("KIN"))), "KIN")
        if "KOM" not in par.single:
            par.single.pop("KIN", None)


def _rates(par: ParFile, model: str) -> None:
    if model == "DDGR":
        _drop(par, {"OMDOT", "GAMMA", "PBDOT"}, model)
    elif "XPBDOT" in par.single and model.startswith("DD"):  # PINT has the excess only in DDGR
        _set(par, "PBDOT", _rate(par, "PBDOT") + _rate(par, "XPBDOT"), "PBDOT", "XPBDOT")
        del par.single["XPBDOT"]
    else:
        _drop(par, {"XPBDOT"}, model)
    for key in {"EPS1DOT", "EPS2DOT"} & par.single.keys():  # PINT always takes the large unit
        par.single[key][0] = str(_rate(par, key) / _UNIT_OF_LARGE_RATES)


def _avoid_zeros(par: ParFile, model: str) -> None:
    """PINT fails, or is silently wrong, where these are zero."""
    if "T0" in par.single and not par.number("ECC"):
        par.single["ECC"] = [_TINY]
        par.single.setdefault("OM", ["0"])
    for key in ("PX", "PMRA" if "RAJ" in par.single else "PMELONG") if model == "DDK" else ():
        if not par.number(key):
            par.single[key] = [_TINY]


def rewrite_orbit(par: ParFile) -> None:
    stated = {"BTX": "BT", "ELL1K": "ELL1k"}.get(par.word("BINARY"), par.word("BINARY"))
    _orbital_frequency(par, stated)
    _link_inclination(par, stated)
    model = par.single["BINARY"][0] = _resolve_t2(par) if stated == "T2" else stated
    if model in _TERMS:  # PINT names any other model in its refusal
        if missing := ({"T0", "TASC"} & _TERMS[model]) - par.single.keys():
            raise InputError(f"{par.path}: the {model} orbit needs {missing.pop()}.")
        overruled = {"STIG", "STIGMA"} if model == "ELL1H" and "H4" in par.single else set()
        _drop(par, (set().union(*_TERMS.values()) - _TERMS[model]) | overruled, stated)
    if par.number("M2") < 0:
        raise InputError(f"{par.path}: M2 is negative, which cannot be modelled. Fit the orbit again, or remove M2.")
    _rates(par, model)
    _avoid_zeros(par, model)
