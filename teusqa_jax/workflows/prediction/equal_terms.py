"""Scans of different sequences with one proton density and one noise density, each with its own readout."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeAlias

from jaxtyping import ArrayLike, Complex

from ...checks import require_choice, require_positive
from ...errors import InputError
from ...models.base import SignalModel
from ...models.per_pulse import has_blocks
from ...models.pulses import possible_parameters
from ...models.readout import REFERENCE_READOUT_MS
from ...models.registry import preset
from ...models.simple import Image
from ...models.subset import Subset
from ...sampling.patterns.recipe import Pattern
from ...sampling.patterns.sizes import VoxelSize
from ..scan.duration import sampling_within
from ..scan.mismatch import Mismatch, true_scans
from ..scan.noise_level import ONLY_RATIOS, NoiseLevel
from ..scan.reference import Receiving, with_density
from ..scan.scan import PatternOrSampling, Scan, UnusedMaps, blocks_notes, with_compress
from ..scan.sequence_file import SequenceFile
from ..scan.tissue import Tissue

Models: TypeAlias = Mapping[str, SignalModel | SequenceFile] | Iterable[str | SignalModel]
# Of the proton density itself. An image at a flip angle of 5° then has about 40.
DEFAULT_SNR = 500.0


class Candidate(NamedTuple):
    """A sequence to compare.

    Attributes:
        file: The sequence file that it came from, which fixes its sampling.
        readout_ms: The true duration of its readouts, if that is given.
    """

    model: SignalModel
    file: SequenceFile | None = None
    readout_ms: float | None = None


def candidates_of(
    models: Models, readout_ms: Mapping[str, float] | None, known: Iterable[str] | None
) -> dict[str, Candidate]:
    """By label, with the names in `readout_ms` and `known` checked."""
    listed = [models] if isinstance(models, str | SignalModel) else models
    if isinstance(listed, Mapping):
        pairs = list(listed.items())
    else:
        pairs = [(one if isinstance(one, str) else type(one).__name__, one) for one in listed]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise InputError("Give at least one sequence, and each a label of its own: {'label': model, …}.")
    found = {
        label: Candidate(one.model, one)
        if isinstance(one, SequenceFile)
        else Candidate(preset(one) if isinstance(one, str) else one)
        for label, one in pairs
    }
    for label, length in (readout_ms or {}).items():
        require_choice("sequence", label, found)
        require_positive("readout_ms", length)
        found[label] = found[label]._replace(readout_ms=length)
    for name in known or ():
        require_choice(
            "parameter", name, {n for one in found.values() for n in possible_parameters(one.model)}
        )
    return found


def unused_blocks_notes(candidates: Mapping[str, Candidate], blocks: str | None) -> list[str]:
    is_used = any(one.file or has_blocks(one.model) for one in candidates.values())
    return [] if is_used else blocks_notes(next(iter(candidates.values())).model, blocks)


@dataclasses.dataclass(frozen=True)
class Terms:
    """What all sequences share.

    Attributes:
        image: A scan of the proton density itself, which holds the subject, its whitened coils and its grid.
        density: The noise density.
        noise: Where that came from, in words.
    """

    image: Scan
    density: float
    noise: str
    known: Mapping[str, ArrayLike] | None = None
    known_sd: Mapping[str, float] | None = None
    blocks: str | None = None
    compress: bool = True

    def scan(
        self, candidate: Candidate, pattern: PatternOrSampling, seconds: float | None = None
    ) -> Scan | None:
        """With the pattern accelerated to take so long, if that is given; or None if it cannot be."""
        image, (model, file, readout_ms) = self.image, candidate
        sampling: PatternOrSampling | None = file.mask if file else pattern
        if isinstance(sampling, Pattern) and seconds is not None:
            sampling = sampling_within(seconds, model, sampling, image)
        if sampling is None:
            return None
        if isinstance(sampling, Pattern) and sampling.is_trajectory:
            # A trajectory's weights follow its own readout.
            own_ms = readout_ms or sampling.readout_ms or NoiseLevel().readout_ms(model)
            sampling, readout_ms = dataclasses.replace(sampling, readout_ms=own_ms), None
        elif file and file._is_trajectory and readout_ms:
            raise InputError("A file's spokes or spirals state their own duration. Leave out its readout_ms.")
        scan = Scan(
            model,
            image.tissue,
            image.coils,
            sampling,
            reference=with_density(self.density),
            bandwidth_hz=readout_ms and 1000 / readout_ms,
            known=_for(model, self.known),
            known_sd=_for(model, self.known_sd),
            voxel_mm=image._sides_mm,
            blocks=self.blocks if has_blocks(model) else None,
            slices=image.slices,
        )
        return with_compress(scan, self.compress)


def equal_terms(
    tissue: Tissue,
    coils: Complex[ArrayLike, "*FE C N1 N2"],
    pattern: Pattern,
    level: NoiseLevel,
    voxel_mm: VoxelSize,
    slices: int | None,
) -> tuple[Terms, list[str]]:
    """With the warnings about the subject. Here `snr` and `sigma` are those of the proton density's image."""
    snr = DEFAULT_SNR if level.is_assumed else level.snr
    if snr is not None:
        require_positive("snr", snr)
    is_of_a_trajectory = pattern.is_trajectory and level.image_snr is not None
    image = Scan(
        Image(),
        tissue,
        coils,
        Pattern("radial", readouts=1) if is_of_a_trajectory else Pattern("regular", 1),
        sigma=level.sigma,
        image_snr=level.image_snr if snr is None else snr,
        reference=level.reference,
        noise_covariance=level.covariance,
        noise_correlation=level.correlation,
        voxel_mm=voxel_mm,
        slices=slices,
    )
    if image._level.is_physical:
        density = image._density
    else:
        density = (
            image.sigma * Receiving(image._sides_mm, math.prod(image._phase_plane), REFERENCE_READOUT_MS).gain
        )
    noise = f"an assumed image SNR of {snr:g}. {ONLY_RATIOS}" if level.is_assumed else str(image._level)
    return Terms(image, density, noise), [text for text in image.warnings if not isinstance(text, UnusedMaps)]


def truths_for(scan: Scan, mismatch: Mismatch | None) -> dict[str, Scan]:
    """`true_scans`, of the mismatches that this sequence can have."""
    return true_scans(scan, mismatch_for(scan.model, mismatch))


def mismatch_for(model: SignalModel, mismatch: Mismatch | None) -> Mismatch:
    return {
        name: value
        for name, value in (mismatch or {}).items()
        if name not in ("inversion", "blocks") or depends_on(model, name)
    }


def depends_on(model: SignalModel, name: str) -> bool:
    """Whether the signal depends on this parameter."""
    played = model.model if isinstance(model, Subset) else model
    of_its_pulses = {"B1": hasattr(played, "pulses"), "inversion": getattr(played, "has_inversion", False)}
    of_its_pulses["blocks"] = has_blocks(model)
    return name in (*model.names, *model._open_tissue) or of_its_pulses.get(name, False)


def _for(model: SignalModel, by_name: Mapping | None) -> dict:
    return {name: value for name, value in (by_name or {}).items() if depends_on(model, name)}
