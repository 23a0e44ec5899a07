"""The TOAs as one tim file with their pulse numbers, which tempo2 and PINT read alike."""

from collections.abc import Sequence

from raybrake.compiled import Floats
from raybrake.files.companions import COUNTED_TIM
from raybrake.timing.arrival import Arrival

_IN_THE_LINE = ("-pn", "-pnadd", "-addsat", "-phase", "-delta_pulse_number", "-padd", "-parkes_phase")


def toa_line(arrival: Arrival, site: str) -> str:
    """With the tim file's commands applied, apart from whole turns. Its JUMPs have become flags."""
    name = "_".join(arrival.name.split())
    if not name.startswith(("toa", "/", *"0123456789")):  # it might pass for a comment or a command
        name = f"toa_{name}"
    flags = [f"{flag} {value}" for flag, value in arrival.flags if flag not in _IN_THE_LINE]
    part_of_a_turn = arrival.extra_turns - round(arrival.extra_turns)
    if added := float(arrival.total("-padd") + arrival.total("-parkes_phase")) + part_of_a_turn:
        flags.append(f"-padd {added!r}")
    return " ".join([name, repr(arrival.frequency), f"{arrival.mjd:.18f}", f"{arrival.error_us:.10g}", site, *flags])


def tim_text(lines: Sequence[str], pulses: Floats) -> str:
    numbered = (f"{line} -pn {pulse - pulses[0]:.0f}\n" for line, pulse in zip(lines, pulses, strict=True))
    return f"{COUNTED_TIM}\nMODE 1\nTRACK -2\n{''.join(numbered)}"
