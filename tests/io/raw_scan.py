"""A tiny measured scan with known maps, in plain NumPy, to be written as converters write it."""

import dataclasses

import ismrmrd
import numpy as np

from .scanner import readout, write

SIZE, CHANNELS, SIGMA, SPACING_MS, TR_MS = 16, 4, 0.003, 25.0, 4000.0
ECHO_TIMES = (25.0, 50.0, 75.0)
X, Y = np.meshgrid(*[np.arange(SIZE) - SIZE // 2] * 2, indexing="ij")
OBJECT = np.hypot(X / 6.6, Y / 6.2) < 1
# It lies off both axes, so that any mirroring shows.
LESION = np.hypot(X - 3, Y + 2) < 2.3
T1, T2 = np.where(LESION, 1500.0, 700.0), np.where(LESION, 130.0, 70.0)
_TURNS = np.exp(2j * np.pi * np.arange(CHANNELS) / CHANNELS)[:, None, None]
_SLOPES = ((X + 1j * Y) * _TURNS).real / SIZE
COILS = _TURNS * np.exp((1.3 + 1j) * _SLOPES)
COILS /= np.linalg.norm(COILS, axis=0)


def dft(samples):
    """From SIZE voxels to `samples` of k-space, over a field of view of as many voxels."""
    return np.exp(
        -2j * np.pi * np.outer(np.arange(samples) - samples // 2, np.arange(SIZE) - SIZE // 2) / samples
    ) / np.sqrt(samples)


def mz_at_excitation(ti_ms):
    mz = 0
    for _ in ECHO_TIMES:
        for sign in (-1, 1):
            mz = sign * (1 - (1 - mz) * np.exp(-SPACING_MS / 2 / T1))
    mz = -(1 - (1 - mz) * np.exp(-(TR_MS - ti_ms - ECHO_TIMES[-1]) / T1))
    return 1 - (1 - mz) * np.exp(-ti_ms / T1)


@dataclasses.dataclass
class Line:
    """One readout, (C, n), with the keyword arguments of `scanner.readout`."""

    samples: np.ndarray
    flags: tuple = ()
    k1: int = 0
    idx: dict = dataclasses.field(default_factory=dict)
    fields: dict = dataclasses.field(default_factory=dict)

    @property
    def echo(self):
        return self.idx["contrast"]

    def changed(self, samples=None, flags=(), k1=None, fields=None, **idx):
        return Line(
            self.samples if samples is None else samples,
            (*self.flags, *flags),
            self.k1 if k1 is None else k1,
            self.idx | idx,
            self.fields | (fields or {}),
        )

    def backwards(self, centre):
        return self.changed(self.samples[:, ::-1], [ismrmrd.ACQ_IS_REVERSE], fields={"center_sample": centre})


class RawScan:
    def __init__(self, folder, oversampling=1):
        self.folder, self.samples, self.rng = folder, SIZE * oversampling, np.random.default_rng(0)

    def noise(self, count, channels=CHANNELS):
        return SIGMA * self.rng.normal(size=(channels, count, 2)) @ [1, 1j]

    def noise_scan(self, channels=CHANNELS):
        return [Line(self.noise(2000, channels), (ismrmrd.ACQ_IS_NOISE_MEASUREMENT,))]

    def kspace(self, te_ms, ti_ms=None, phase=1):
        image = OBJECT * np.exp(-te_ms / T2) * (1 if ti_ms is None else mz_at_excitation(ti_ms)) * phase
        return dft(self.samples) @ (COILS * image) @ dft(SIZE).T

    def lines(self, ti_ms=None, echo_times=ECHO_TIMES, phase_of=lambda echo: 1, **idx):
        return [
            Line(kspace[:, :, k1] + self.noise(self.samples), k1=k1, idx={"contrast": echo} | idx)
            for echo, te_ms in enumerate(echo_times)
            for kspace in [self.kspace(te_ms, ti_ms, phase_of(echo))]
            for k1 in range(SIZE)
        ]

    def write(self, lines, name="scan", **header):
        directions = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
        acquisitions = []
        for line in lines:
            idx = dict(line.idx)
            user = idx.pop("user", {})
            acquisitions.append(
                readout(line.samples, *line.flags, k1=line.k1, idx=idx, **directions | line.fields)
            )
            for index, value in user.items():
                acquisitions[-1].idx.user[index] = value
        return write(self.folder / f"{name}.h5", self.header(**header), acquisitions)

    def header(
        self, vendor="", labels=(), partitions=1, centre=SIZE // 2, mode=None, second_fov=None, **timings
    ):
        timings = {
            "TR": [TR_MS],
            "TE": ECHO_TIMES,
            "TI": [],
            "flipAngle_deg": [90],
            "sequence_type": [],
        } | timings

        def space(x, z, fov_y=SIZE):
            return (
                f"<matrixSize><x>{x}</x><y>{SIZE}</y><z>{z}</z></matrixSize>"
                f"<fieldOfView_mm><x>{x}</x><y>{fov_y}</y><z>5</z></fieldOfView_mm>"
            )

        def encoding(fov_y):
            steps = "<kspace_encoding_step_1>2</kspace_encoding_step_1>"
            steps += "<kspace_encoding_step_2>1</kspace_encoding_step_2>"
            parallel = (
                f"<accelerationFactor>{steps}</accelerationFactor><calibrationMode>{mode}</calibrationMode>"
            )
            return (
                f"<encoding><encodedSpace>{space(self.samples, partitions, fov_y)}</encodedSpace>"
                f"<reconSpace>{space(SIZE, 1)}</reconSpace><encodingLimits><kspace_encoding_step_1>"
                f"<minimum>0</minimum><maximum>{SIZE - 1}</maximum><center>{centre}</center>"
                "</kspace_encoding_step_1></encodingLimits><trajectory>cartesian</trajectory>"
                + f"<parallelImaging>{parallel}</parallelImaging>" * bool(mode)
                + "</encoding>"
            )

        coils = "".join(
            f"<coilLabel><coilNumber>1</coilNumber><coilName>SECRET{n}</coilName></coilLabel>" for n in labels
        )
        sequence = "".join(
            f"<{name}>{value}</{name}>" for name, values in timings.items() for value in values
        )
        return (
            '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">'
            "<subjectInformation><patientName>SECRET^NAME</patientName></subjectInformation>"
            f"<acquisitionSystemInformation><systemVendor>{vendor}</systemVendor><systemModel>SECRET</systemModel>"
            f"{coils}<institutionName>SECRET</institutionName></acquisitionSystemInformation>"
            "<experimentalConditions><H1resonanceFrequency_Hz>1</H1resonanceFrequency_Hz></experimentalConditions>"
            f"{encoding(SIZE)}{encoding(second_fov) if second_fov else ''}"
            f"<sequenceParameters>{sequence}</sequenceParameters></ismrmrdHeader>"
        )
