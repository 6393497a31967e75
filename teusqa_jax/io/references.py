"""A reference scan from a short TOML file, or from raw data with a noise scan."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np

from ..checks import require_choice
from ..errors import InputError, ResultWarning
from ..models.base import SignalModel
from ..models.registry import NAME_KEYS, Settings, model_class, model_from, setting_names
from ..workflows.measured.raw import RawData
from ..workflows.measured.raw_reference import reference_from
from ..workflows.protocol.facts import Echo
from ..workflows.protocol.names import echo_of
from ..workflows.scan.reference import Reference
from .raw_files import has_readouts, read_raw
from .settings import read_toml

_OF_THE_IMAGE = [
    field.name for field in dataclasses.fields(Reference) if field.name not in ("model", "_blur_mm")
]
_NEEDED = ("voxel_mm", "matrix", "bandwidth_hz")


def read_reference(path: str | Path) -> Reference:
    """Read the scan that is to set the noise.

    Args:
        path: A TOML file with a protocol, as for `read_protocol`, and the attributes of `Reference`. Or a
            Cartesian ISMRMRD or Siemens file with a noise scan, whose SNR is then measured. If its header
            does not tell the sequence, give a TOML file with the protocol and `raw = "its name"`.

    Returns:
        The reference, for `Scan`, `compare_sequences` and `plan`.

    Warns:
        ResultWarning: For what was doubtful in a raw file.
    """
    path = Path(path)
    if has_readouts(path):
        return _from_raw(path, {})
    table = read_toml(path)
    if not table.keys() & set(NAME_KEYS):
        raise InputError(f'{path} does not name its sequence. Add a line such as sequence = "mprage".')
    own = ["raw"] if "raw" in table else _OF_THE_IMAGE
    for key in table:
        require_choice(f"setting in {path}", key, [*own, *NAME_KEYS, *setting_names(model_class(table))])
    protocol = {key: value for key, value in table.items() if key not in own}
    if "raw" in table:
        return _from_raw(path.parent / str(table["raw"]), protocol)
    if missing := [key for key in _NEEDED if key not in table]:
        raise InputError(
            f"{path} does not give {' or '.join(missing)}, on which the noise depends. Add that."
        )
    return Reference(model_from(protocol), **{key: value for key, value in table.items() if key in own})


def _from_raw(path: Path, protocol: Settings) -> Reference:
    raw = read_raw(path)
    for text in raw.notes:
        warnings.warn(text, ResultWarning, stacklevel=3)
    return reference_from(raw, model_from(protocol) if protocol else _stated_model(raw, path), str(path))


def _stated_model(raw: RawData, path: Path) -> SignalModel:
    """One image has no model of its own, so its signal's level comes from the header's timings."""
    if raw.protocol and raw.protocol.get("sequence") != "image" and not any(d.blocking for d in raw.doubts):
        return model_from(raw.protocol)
    if raw._facts is None and raw.protocol:
        return model_from(raw.protocol)
    if raw._facts and raw.contrasts == 1:
        one, echo = raw._facts.sets[0], echo_of(raw._facts)
        # A TI beyond TR is left over from another protocol.
        if (
            not 0 < one.ti_ms < one.tr_ms
            and echo == Echo.GRADIENT
            and np.all([one.tr_ms, one.flip_deg, *one.te_ms])
        ):
            return model_from(
                {"sequence": "spgr", "flip_deg": one.flip_deg, "tr_ms": one.tr_ms, "te_ms": one.te_ms}
            )
    raise InputError(
        f"The header of {path} does not tell how strong its sequence's signal is. Give a TOML file with that "
        f'protocol, such as sequence = "mprage" with its timings, and the line raw = "{path.name}".'
    )
