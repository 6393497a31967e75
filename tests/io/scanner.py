"""ISMRMRD files as a scanner's converter writes them, made with the format's own library."""

import ismrmrd
import numpy as np

HEADER = """<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
<subjectInformation><patientName>SECRET^NAME</patientName>
<patientID>SECRET-ID</patientID></subjectInformation>
<experimentalConditions><H1resonanceFrequency_Hz>128000000</H1resonanceFrequency_Hz></experimentalConditions>
<encoding>
<encodedSpace><matrixSize><x>{encoded}</x><y>{y}</y><z>{z}</z></matrixSize>
<fieldOfView_mm><x>{encoded}</x><y>{fov_y}</y><z>{fov_z}</z></fieldOfView_mm></encodedSpace>
<reconSpace><matrixSize><x>{x}</x><y>{y}</y><z>{z}</z></matrixSize>
<fieldOfView_mm><x>{x}</x><y>{fov_y}</y><z>{fov_z}</z></fieldOfView_mm></reconSpace>
<encodingLimits><kspace_encoding_step_1><minimum>0</minimum><maximum>{y}</maximum><center>{centre}</center>
</kspace_encoding_step_1></encodingLimits>
<trajectory>{trajectory}</trajectory>
</encoding>{sequence}</ismrmrdHeader>"""


def header(x, y, z, oversampling=1, centre=None, trajectory="cartesian", sequence=""):
    sizes = {"x": x, "y": y, "z": z, "encoded": x * oversampling, "fov_y": 2 * y, "fov_z": 3 * z}
    sequence = sequence and f"<sequenceParameters>{sequence}</sequenceParameters>"
    return HEADER.format(
        **sizes, centre=y // 2 if centre is None else centre, trajectory=trajectory, sequence=sequence
    )


def readout(samples, *flags, k1=0, k2=0, idx=None, **fields):
    """`samples` is (C, n)."""
    defaults = {"center_sample": samples.shape[1] // 2, "sample_time_us": 5.0}
    acquisition = ismrmrd.Acquisition.from_array(samples.astype(np.complex64), **(defaults | fields))
    for name, value in ({"kspace_encode_step_1": k1, "kspace_encode_step_2": k2} | (idx or {})).items():
        setattr(acquisition.idx, name, int(value))
    for flag in flags:
        acquisition.set_flag(flag)
    return acquisition


def write(path, xml, acquisitions):
    path.unlink(missing_ok=True)
    with ismrmrd.File(str(path), "w") as file:
        file["dataset"].acquisitions = acquisitions
    with ismrmrd.Dataset(str(path), create_if_needed=False) as dataset:
        dataset.write_xml_header(xml)
    return path


def along_readout(hybrid, oversampling=1):
    """From image space along the last axis to k-space, over a larger field of view."""
    n = hybrid.shape[-1]
    m = n * oversampling
    return (
        hybrid @ np.exp(-2j * np.pi * np.outer(np.arange(n) - n // 2, np.arange(m) - m // 2) / m) / np.sqrt(m)
    )
