"""Ways in which the truth differs from what a fit assumes."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...checks import require_choice
from ...errors import InputError
from ...models.base import SignalModel
from ...models.layout import entries
from ...models.per_pulse import CENTRE, PULSES
from ...models.physics import EFFECT_OF, PHYSICS_SETTINGS, names_in
from ...models.pulses import PULSE_SETTINGS, physics_of, possible_parameters, with_parameters, with_settings
from ...models.registry import NAME_KEYS, model_class, model_from, setting_names, settings_of
from ...report import Record
from ...sampling.encoding import Encoding
from .scan import Scan, UnusedMaps, unused_map_notes

# By name: a value or a map of a parameter, a value of a setting, or under any name a whole model.
Mismatch = Mapping[str, Any]
MAX_CASES = 32
# The settings for which a list is several cases.
ONE_NUMBER = ("time_bandwidth", "refocusing_width")


def cases_of(model: SignalModel, mismatch: Mismatch | None) -> dict[str, tuple[str, Any]]:
    """Each case's name and value, by its label. Where a value is one number, a list gives several cases."""
    cases: dict[str, tuple[str, object]] = {}
    for label, value in (mismatch or {}).items():
        name = "B1" if label == "b1" and label not in model.names else label
        if name == "physics" and not isinstance(value, SignalModel):
            each = names_in(value)
            cases |= {
                f"{label}={one}" if len(each) > 1 else label: (name, tuple(one.split("+"))) for one in each
            }
        elif isinstance(value, list | tuple) and name in (*possible_parameters(model), *ONE_NUMBER):
            if not value or np.ndim(value) > 1 or np.asarray(value).dtype.kind not in "iuf":
                raise InputError(f"A list for the mismatch {name} takes one number for each case.")
            cases |= {f"{label}={one:g}" if len(value) > 1 else label: (name, one) for one in value}
        else:
            cases[label] = name, value
    if len(cases) > MAX_CASES:
        raise InputError(f"There are {len(cases)} mismatches, and the limit is {MAX_CASES}. Give fewer.")
    return cases


def true_scans(scan: Scan, mismatch: Mismatch | None) -> dict[str, Scan]:
    """For each case on its own, the scan as it really is."""
    return {label: _true_scan(scan, *case) for label, case in cases_of(scan.model, mismatch).items()}


def true_theta(scan: Scan, truth: Scan) -> np.ndarray:
    """What a fit with the model of `scan` should find. It differs only if an estimated parameter does."""
    theta, true_entries = scan.theta.copy(), {p.name: (i, p) for i, p in entries(truth.model.parameters)}
    for index, parameter in scan.roles.estimated:
        true_index, other = true_entries.get(parameter.name, (None, None))
        if other is not None and other.log == parameter.log:
            theta[..., index] = truth.theta[..., true_index]
    return theta


def with_used_maps(warnings: Iterable[str], scan: Scan, truths: Iterable[Scan]) -> tuple[str, ...]:
    """A map that only the truth has is used too."""
    used = [name for truth in truths for name in truth.model.names]
    now = unused_map_notes(scan.model, scan.tissue, scan._level, used)
    return tuple(own for text in warnings for own in (now if isinstance(text, UnusedMaps) else [text]))


def _needed_maps(model: SignalModel, scan: Scan) -> list[str]:
    """Those of the tissue that the model's effects depend on."""
    effects = physics_of(model).effects
    return [name for name in scan.tissue.maps if name in ("T1", "T2") or EFFECT_OF.get(name) in effects]


def _true_scan(scan: Scan, name: str, value: object) -> Scan:
    # With the values that stand in for invalid and missing ones, so that those are no mismatch.
    maps: Record = {key: values for key, values in scan.model.to_maps(scan.theta).items() if key != "M0"}
    blocks = scan._blocks
    if isinstance(value, SignalModel):
        model = value
    elif name == "blocks" and scan.blocks:
        model, blocks = scan.model, _true_blocks(scan, value)
    elif name in possible_parameters(scan.model):
        model, maps = with_parameters(scan.model, [name]), maps | {name: np.asarray(value)}
    elif name in PULSE_SETTINGS or name in PHYSICS_SETTINGS:
        model = with_settings(scan.model, {name: value})
    else:
        settings = settings_of(scan.model)
        own = setting_names(model_class({key: settings[key] for key in NAME_KEYS if key in settings}))
        choices = dict.fromkeys([*possible_parameters(scan.model), *["blocks"] * bool(scan.blocks), *own])
        require_choice("mismatch", name, [choice for choice in choices if choice not in ("b1", "estimate")])
        model = model_from(settings | {name: value})
    if not isinstance(value, SignalModel) and (name == "physics" or name in EFFECT_OF):
        model = with_parameters(model, _needed_maps(model, scan))
    if model.contrasts != scan.model.contrasts:
        raise InputError(
            f"With the mismatch {name} there are {model.contrasts} contrasts, but the scan has "
            f"{scan.model.contrasts}. The truth must have the same ones."
        )
    tissue = scan.tissue.replace(**maps)
    if missing := [p.name for p in model.parameters if p.name not in tissue.maps]:
        raise InputError(f"The true model also needs {' and '.join(missing)}. Add that to the tissue.")
    return Scan(
        model,
        tissue,
        scan.coils,
        scan.mask,
        sigma=scan.sigma,
        voxel_mm=scan._sides_mm,
        blocks=blocks,
        slices=scan.slices,
    )


def _true_blocks(scan: Scan, value: object) -> str:
    if (scan.blocks, value) != (CENTRE, PULSES) or isinstance(scan.mask, Encoding):
        raise InputError(
            "A mismatch of the blocks shows what a fit loses by giving all their lines one signal. It takes "
            "a mask or a trajectory, with --blocks centre --mismatch blocks=pulses."
        )
    return PULSES
