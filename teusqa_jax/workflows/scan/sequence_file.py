"""A scan as a sequence file describes it."""

import dataclasses

import numpy as np

from ...checks import shape_text
from ...errors import InputError
from ...models.base import SignalModel
from ...models.layout import TISSUE
from ...report import duration
from ...sampling.trajectory import Trajectory


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SequenceFile:
    """What `io.read_pulseq` finds in a Pulseq file. `Scan(file.model, tissue, coils, file.mask)` scores it.

    Attributes:
        model: The file's pulses and gradients, played by the simulator. Its parameters are those that the
            file can determine.
        mask: The file's sampling: a mask (Q, N1, N2) that counts averages, or a `Trajectory`.
        shape: That of a tissue for it, (FE, N1, N2). For a trajectory, FE counts the partitions.
        voxel_mm: The voxels' size along those three axes.
        scan_time_s: What η counts: the file without its noise scan, reference scan and dummy shots.
        duration_s: That of the whole file.
        held: For each parameter that the file cannot determine but that moves its results, by how much.
        warnings: What was doubtful, or is left out.
    """

    model: SignalModel
    mask: np.ndarray | Trajectory
    shape: tuple[int, int, int]
    voxel_mm: tuple[float, float, float]
    scan_time_s: float
    duration_s: float
    held: dict[str, str]
    warnings: tuple[str, ...]

    @property
    def _is_trajectory(self) -> bool:
        return isinstance(self.mask, Trajectory)

    def check(self, shape: tuple[int, ...], name: str = "The sequence file") -> None:
        """Refuse a tissue that is not on the file's matrix. Along a Cartesian readout, any size will do.

        Args:
            shape: The tissue's.
            name: The file's, for the message.
        """
        axes = 3 if self._is_trajectory else 2
        if (1, *shape)[-axes:] != self.shape[-axes:]:
            raise InputError(
                f"{name} is for a matrix of {shape_text(self.shape)}, but the tissue is {shape_text(shape)}. "
                "Give maps on its matrix, or a phantom without --matrix."
            )

    def __repr__(self) -> str:
        voxel = "×".join(f"{size:.3g}" for size in self.voxel_mm)
        return (
            f"Sequence file: {self.model.contrasts} contrasts on {shape_text(self.shape)} voxels of {voxel} "
            f"mm, in {duration(self.scan_time_s)} of its {duration(self.duration_s)}. It determines "
            f"{' and '.join(self.model.names[TISSUE]) or 'no parameter but M0'}."
        )
