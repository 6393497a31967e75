"""The .asc file of a Siemens gradient system: its model of nerve stimulation, and its acoustic resonances."""

import math
import re
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..files.stored import read_text
from .setup import BAND_RANGE_HZ, Scanner, bands_of

# Newer systems nest the names. Their model of the heart has the same ones, under CarNS.
_PREFIXES = re.compile(r"^(gradpatsup\.phys\.pns\.|asgpaparameters\[0\]\.sgcparameters\.)")
_ASSIGNMENT = re.compile(r"\s*([\w.\[\]]+)\s*=\s*(.*?)\s*(#.*|//.*)?")
_INCLUDE = re.compile(r"""\s*\$include\s+["']?([^"']+?)["']?\s*""", re.IGNORECASE)
_MOST_RESONANCES = 32
_LONGEST_TAU_MS = 20


class SafeAxis(NamedTuple):
    """One axis in the SAFE model (Hebrank and Gebhardt, ISMRM 2000).

    Attributes:
        taus_ms: The time constants of its three filters.
        weights: Theirs, which sum to 1.
        limit_t_m_s: The filtered slew rate at which it reaches 100%.
    """

    taus_ms: tuple[float, ...]
    weights: tuple[float, ...]
    limit_t_m_s: float


class GradientSystem(NamedTuple):
    name: str
    axes: tuple[SafeAxis, ...]
    resonances_hz: tuple[tuple[float, float], ...] = ()
    notes: tuple[str, ...] = ()


def hardware_of(scanner: Scanner) -> GradientSystem | None:
    """That of its hardware file, if it has one."""
    if scanner.hardware_file is None:
        return None
    file = _Values(Path(scanner.hardware_file))
    axes = tuple(_axis(file, letter) for letter in "XYZ")
    notes = [
        f"{file.path} states no flGScaleFactor, so the nerve stimulation takes it as 1/π. Give the gradient "
        "system's main file, in one folder with those that it includes."
    ] * (not all(file.has(f"flGScaleFactor{letter}") for letter in "XYZ"))
    return GradientSystem(file.path.name, axes, _resonances(file), tuple(notes))


class _Values:
    """Those of a file, and of the files beside it that it includes."""

    def __init__(self, path: Path) -> None:
        self.path, self._texts, self._absent = path, dict[str, str](), list[str]()
        lines = read_text(path).split("\n")
        for name in [match[1] for match in map(_INCLUDE.fullmatch, lines) if match]:
            # The scanner's own system does not tell capitals from small letters.
            wanted = re.split(r"[\\/]", name)[-1].lower()
            beside = [other for other in path.parent.iterdir() if other.name.lower() == wanted]
            lines += read_text(beside[0]).split("\n") if beside else []
            self._absent += [name] * (not beside)
        for match in filter(None, map(_ASSIGNMENT.fullmatch, lines)):
            self._texts[_PREFIXES.sub("", match[1].lower())] = match[2]

    def has(self, name: str) -> bool:
        return name.lower() in self._texts

    def number(self, name: str, default: float | None = None) -> float:
        if not self.has(name):
            if default is not None:
                return default
            remedy = (
                f"Put {' and '.join(self._absent)}, which it includes, in the same folder."
                if self._absent
                else "Give the .asc file of the gradient system, whose name starts with MP_GPA or MP_GradSys."
            )
            raise InputError(f"{self.path} has no {name}, which nerve stimulation needs. {remedy}")
        text = self._texts[name.lower()]
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not 0 <= value < math.inf:
            raise InputError(
                f"In {self.path}, {name} is {text!r}. Write it as a positive number, such as 0.25."
            )
        return value


def _axis(file: _Values, letter: str) -> SafeAxis:
    taus_ms = tuple(file.number(f"flGSWDTau{letter}[{index}]") for index in range(3))
    # Such files leave out values of zero.
    weights = tuple(file.number(f"flGSWDA{letter}[{index}]", 0.0) for index in range(3))
    limit = file.number(f"flGSWDStimulationLimit{letter}")
    scale = file.number(f"flGScaleFactor{letter}", 1 / math.pi)
    if abs(sum(weights) - 1) > 1e-3 or not limit * scale or max(taus_ms) > _LONGEST_TAU_MS:
        raise InputError(
            f"In {file.path}, the three flGSWDA{letter} must sum to 1, flGSWDTau{letter} must be in ms, and "
            "the limit and the scale factor must be above 0. Copy the file from the scanner again."
        )
    return SafeAxis(taus_ms, weights, limit / scale)


def _resonances(file: _Values) -> tuple[tuple[float, float], ...]:
    bands = []
    for stem in ("aflGCAcousticResonance", "aflAcousticResonance"):
        for index in range(_MOST_RESONANCES):
            if centre := file.number(f"{stem}Frequency[{index}]", 0.0):
                if not (half := file.number(f"{stem}Bandwidth[{index}]", 0.0) / 2):
                    raise InputError(
                        f"{file.path} has a resonance at {centre:g} Hz. Add its {stem}Bandwidth."
                    )
                bands.append((max(centre - half, BAND_RANGE_HZ[0]), centre + half))
    return bands_of(bands, str(file.path))
