"""Sequence files to test with, and a stand-in scanner that knows them only through PyPulseq."""

import re
import warnings

import ismrmrd
import numpy as np
import pypulseq as pp
from ismrmrd import xsd

import teusqa_jax as tq

SETUP = tq.ScanSetup((64, 48, 40), 8)
SLICE = tq.ScanSetup((64, 48, 5), 8)
# Short, so that their dummy shots are few and quick to follow.
MODELS = {
    "ipfse": tq.IPFSE((900, 50, 300), (1500, 1200, 1300), etl=3, esp_ms=9, flip_deg=(160, 80, 120)),
    "interleaved": tq.IPFSE((900, 50), 1500, etl=2, esp_ms=9, interleaved=True),
    "fse": tq.FSE(etl=4, esp_ms=10, tr_ms=900, flip_deg=150),
    "spgr": tq.SPGR((12, 30), 60, (4, 9, 15)),
    "look-locker": tq.LookLocker((40, 300, 900), 8, 4000, 7, lines=4),
    "mp2rage": tq.MP2RAGE((700, 2500), lines=6, centre=1),
    "qalas": tq.QALAS(lines=5),
    "mrf": tq.MRF(np.linspace(0, 55, 12), np.linspace(9, 14.5, 12), rest_ms=4000),
}


def asc_text(nested=False):
    """A gradient system's file, in the older or the newer layout. Its values are made up."""
    nerves, coil = ("GradPatSup.Phys.PNS.", "asGPAParameters[0].sGCParameters.") if nested else ("", "")
    lines = ["### ASCCONV BEGIN ###", 'asCOMP[0].tName = "Made up"  # a comment']
    for axis, limit in zip("XYZ", (24.5, 19.5, 30.5), strict=True):
        lines += [f"{nerves}flGSWDTau{axis}[{i}] = {tau}" for i, tau in enumerate((0.6, 2.5, 0.15))]
        lines += [f"{nerves}flGSWDA{axis}[{i}] = {share}" for i, share in enumerate((0.5, 0.2, 0.3))]
        lines += [
            f"{nerves}flGSWDStimulation{kind}{axis} = {limit * share}"
            for kind, share in [("Limit", 1), ("Threshold", 0.5)]
        ]
        lines += [f"asGPAParameters[0].sGCParameters.flGScaleFactor{axis} = 0.3"]
        lines += [f"GradPatSup.Phys.CarNS.flGSWDStimulationLimit{axis} = 1"] * nested
    resonance = f"{coil}afl{'' if nested else 'GC'}AcousticResonance"
    lines += [f"{resonance}Frequency[{i}] = {hz}" for i, hz in enumerate((2900, 0))]
    lines += [f"{resonance}Bandwidth[{i}] = {hz}" for i, hz in enumerate((100, 0))]
    return "\n".join([*lines, "### ASCCONV END ###\n"])


def corners_of(model, plane):
    """A mask of the lines that need the strongest gradients, and of those that need none."""
    mask = np.zeros((model.contrasts, *plane), bool)
    mask[np.ix_(range(model.contrasts), *([0, size // 2, size - 1] for size in plane))] = True
    return mask


def write(path, model, mask, setup=SETUP, **options):
    """A 2D scan's slice profile is given, so that nothing warns."""
    if (mask.partitions if isinstance(mask, tq.Trajectory) else mask.shape[2]) == 1 and not model.pulses:
        model = model.with_pulses(time_bandwidth=2)
    return tq.io.write_pulseq(path, model, mask, setup, **options)


def some_mask(model, plane):
    """Undersampled, with the centre in every contrast."""
    mask = tq.patterns.random(plane, model.contrasts, 2, key=1).copy()
    for one in mask:
        if not one[plane[0] // 2, plane[1] // 2]:
            one[tuple(np.argwhere(one)[0])], one[plane[0] // 2, plane[1] // 2] = False, True
    return mask


def system_of(scanner):
    return pp.Opts(
        max_grad=scanner.max_gradient_mt_m,
        grad_unit="mT/m",
        max_slew=scanner.max_slew_t_m_s,
        slew_unit="T/m/s",
        rf_dead_time=scanner.rf_dead_time_us / 1e6,
        rf_ringdown_time=scanner.rf_ringdown_us / 1e6,
        adc_dead_time=scanner.adc_dead_time_us / 1e6,
        grad_raster_time=scanner.gradient_raster_us / 1e6,
        block_duration_raster=scanner.gradient_raster_us / 1e6,
        rf_raster_time=scanner.rf_raster_us / 1e6,
        adc_raster_time=scanner.adc_raster_us / 1e6,
    )


def load(path, scanner=SETUP.scanner):
    sequence = pp.Sequence(system_of(scanner))
    with warnings.catch_warnings(action="ignore"):
        sequence.read(str(path), detect_rf_use="minor 4" in path.read_text(), remove_duplicates=False)
    return sequence


def anonymous(path):
    """As anyone else's file: without our definitions, and with no labels but those of noise and reference."""
    text = re.sub(r"^teusqa_.*\n", "", path.read_text(), flags=re.MULTILINE)
    path.write_text(re.sub(r"^(\d+) \d+ (LIN|PAR|SET|ECO)$", r"\1 0 SEG", text, flags=re.MULTILINE))


def kspace_of(sequence):
    """(readouts, samples, 3) in cycles per metre, and the times in s."""
    k, _, _, _, times = sequence.calculate_kspace()
    samples = int(next(iter(sequence.adc_library.data.values()))[0])
    return k.T.reshape(-1, samples, 3), times.reshape(-1, samples)


def positions_m(shape, fov_mm):
    """(*shape, 3), with voxel N // 2 at zero."""
    axes = [(np.arange(n) - n // 2) * length / 1000 / n for n, length in zip(shape, fov_mm, strict=True)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)


def sampled(image, k, fov_mm):
    """The plain Fourier sum of (…, x, y, z) at k, (samples, 3)."""
    waves = np.exp(-2j * np.pi * positions_m(image.shape[-3:], fov_mm) @ k.T)
    return np.tensordot(image, waves, 3)


def write_unlabelled(path, readouts, vendor=None, stamps=None):
    """(readouts, channels, samples) as an interpreter records them that tells the scanner nothing."""
    space = xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(x=64, y=64, z=1), fieldOfView_mm=xsd.fieldOfViewMm(x=300, y=300, z=5)
    )
    limits, cartesian = xsd.encodingLimitsType(), xsd.trajectoryType.CARTESIAN
    header = xsd.ismrmrdHeader(
        experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=1),
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(systemVendor=vendor),
        encoding=[
            xsd.encodingType(
                encodedSpace=space, reconSpace=space, encodingLimits=limits, trajectory=cartesian
            )
        ],
        sequenceParameters=xsd.sequenceParametersType(TR=[50], TE=[20]),
    )
    acquisitions = [ismrmrd.Acquisition.from_array(np.asarray(one, np.complex64)) for one in readouts]
    for index, acquisition in enumerate(acquisitions):
        acquisition.idx.kspace_encode_step_1 = index
        acquisition.acquisition_time_stamp = 0 if stamps is None else int(stamps[index])
    with ismrmrd.File(str(path), "w") as file:
        file["dataset"].header, file["dataset"].acquisitions = header, acquisitions
    return path


def images_in(raw):
    """(Q, C, x, y, z), by a plain inverse FFT of what was read."""
    kspace = np.stack([raw.kspace(index)[:-1] for index in range(raw.slices)], -1 if raw.is_2d else 2)
    axes = (2, 3) if raw.is_2d else (3, 4)
    return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, axes), axes=axes), axes)
