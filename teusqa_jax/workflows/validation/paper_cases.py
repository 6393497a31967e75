"""The scans of the paper's simulations, with built-in phantoms in place of its measurements."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ... import phantoms
from ...models.base import SignalModel
from ...models.spin_echo import FSE, GRASE, IPFSE
from ...sampling.patterns.recipe import NAMES, PAPER_ACCELERATIONS, Pattern
from ..scan.scan import Scan
from ..scan.tissue import Tissue


@dataclasses.dataclass(frozen=True)
class Effort:
    """How much of the paper to rerun."""

    matrix: tuple[int, int]
    paper_matrix: tuple[int, int]
    grid: tuple[int, int]
    runs: int
    compared: tuple[tuple[int, int], ...]
    simulated: tuple[Pattern, ...]
    simulated_grase: tuple[Pattern, ...]
    simulated_in_air: tuple[Pattern, ...]


FULL = Effort(
    matrix=(48, 48),
    paper_matrix=(64, 128),
    grid=(24, 24),
    runs=100,
    compared=PAPER_ACCELERATIONS,
    simulated=tuple(Pattern(name, r) for name in reversed(NAMES) for r in PAPER_ACCELERATIONS),
    simulated_grase=(Pattern("halton", (4, 4)), Pattern("halton", (8, 4)), Pattern("treg", (4, 4))),
    simulated_in_air=(Pattern("halton", (2, 4)), Pattern("halton", (8, 4)), Pattern("treg", (6, 6))),
)
QUICK = Effort(
    matrix=(16, 16),
    paper_matrix=(16, 16),
    grid=(16, 16),
    runs=8,
    compared=((1, 1), (4, 4), (8, 4)),
    simulated=tuple(Pattern(name, r) for name in ("halton", "treg") for r in ((2, 2), (8, 4))),
    simulated_grase=(Pattern("halton", (4, 4)),),
    simulated_in_air=(Pattern("halton", (8, 4)),),
)


def cropped_scan(model: SignalModel, tissue: Tissue, channels: int) -> Scan:
    """With coils that are zero outside the object, as the paper's ESPIRiT maps are."""
    return Scan(model, tissue, phantoms.coils(tissue.shape, channels) * (tissue.m0 != 0))


def ipfse_scan(matrix: tuple[int, int]) -> Scan:
    return cropped_scan(IPFSE(), phantoms.head(matrix), 8)


def grase_scan(matrix: tuple[int, int]) -> Scan:
    tissue = phantoms.nist(matrix, "T2")
    # The paper keeps the spheres whose T2 lies between the second echo and the last.
    measurable = (tissue.maps["T2"] >= 20) & (tissue.maps["T2"] <= 320)
    return cropped_scan(GRASE(), tissue.replace(roi=np.where(measurable, tissue.roi, 0)), 32)


def fse_scan(matrix: tuple[int, int]) -> Scan:
    return cropped_scan(FSE(), phantoms.checkerboard(matrix), 8)


def monte_carlo_cases(effort: Effort) -> Iterator[tuple[str, Scan]]:
    """Each scan, with the name of its experiment."""
    tubes = phantoms.tubes(effort.matrix)
    for name, scan, patterns in (
        ("ipfse", ipfse_scan(effort.matrix), effort.simulated),
        ("paper-matrix", ipfse_scan(effort.paper_matrix), (Pattern("halton", (8, 4)),)),
        ("grase", grase_scan(effort.matrix), effort.simulated_grase),
        ("tubes-in-air", Scan(IPFSE(), tubes, phantoms.coils(effort.matrix)), effort.simulated_in_air),
        ("tubes-cropped", cropped_scan(IPFSE(), tubes, 8), effort.simulated_in_air),
    ):
        for pattern in patterns:
            yield name, scan.replace(pattern=pattern)
