"""fit: images to maps."""

import dataclasses
from typing import Annotated

import numpy as np
from typer import Argument, Option

import teusqa_jax as tq

from ..io.maps import read_maps
from ..io.settings import read_prior
from ..sampling.patterns.sizes import sizes_in_affine
from . import figures, parsing
from .inputs import (
    CompressOption,
    KnownOption,
    KnownSdOption,
    PriorOption,
    SigmaOption,
    files_on,
    read_known,
    read_known_sd,
)
from .model_options import SequenceOptions
from .outputs import Conditions, OutputOptions, estimate_files, protocol_text, run_record, with_sd_maps
from .pattern_options import ContrastAxisOption
from .voxel_options import states_sizes


def fit(
    images: Annotated[
        list[str],
        Argument(
            help="NIfTI files with their sidecars, a DICOM folder, or arrays: one, or one per contrast."
        ),
    ],
    sequence: SequenceOptions,
    output: OutputOptions,
    roi: Annotated[
        str | None, Option(metavar="FILE", help="Fit only here, and list each label's median.")
    ] = None,
    series: Annotated[str | None, Option(metavar="5,6|all", help="The DICOM series to fit together.")] = None,
    insist: Annotated[
        bool,
        Option("--insist", help="Use the options and the files' order, whatever sidecars and names say."),
    ] = False,
    echoes: Annotated[
        str | None, Option(help="The echoes of each train that the images hold; 0 for IR-TSE.")
    ] = None,
    exclude: Annotated[
        str | None, Option(help="Contrasts to leave out, counted from 0, such as 0,7.")
    ] = None,
    clip: Annotated[
        float | None, Option(help="Leave out pixels at or above this. By default, those that look saturated.")
    ] = None,
    magnitude: Annotated[
        bool | None, Option("--magnitude/--signed", help="What the images are. By default judged from them.")
    ] = None,
    offset: Annotated[bool, Option("--offset", help="Also fit a constant noise floor.")] = False,
    contrast_axis: ContrastAxisOption = None,
    sigma: SigmaOption = None,
    prior: PriorOption = None,
    known: KnownOption = None,
    known_sd: KnownSdOption = None,
    compress: CompressOption = True,
) -> None:
    """Fit complex or magnitude images voxel by voxel.

    The protocol and the order of the images come from their JSON sidecars or from DICOM, unless there are
    none.
    """
    output.claim(*estimate_files())
    found = tq.io.read_series(
        images,
        sequence.given,
        echoes=parsing.indices(echoes, "--echoes") if echoes else None,
        series=series if series in (None, "all") else parsing.indices(str(series), "--series"),
        insist=insist,
        keep_saturated=clip is not None,
        contrast_axis=contrast_axis,
    )
    found = dataclasses.replace(found, model=sequence.estimating(found.model))
    output.claim(*estimate_files(found.model))
    assumed = {name: value for name, value in found.known.items() if name not in sequence.estimated}
    excluded = parsing.indices(exclude, "--exclude") if exclude else []
    result = tq.fit(
        found.model,
        found.images,
        roi=np.real(read_maps({"roi": roi}, grid=found.geometry)[0]["roi"]) if roi else None,
        sigma=sigma,
        prior=read_prior(prior) if prior else None,
        exclude=excluded,
        clip=clip,
        magnitude=found.magnitude if magnitude is None else magnitude,
        offset=offset,
        known=assumed | read_known(known, files_on(found.geometry)),
        known_sd=read_known_sd(known_sd),
        compress=compress,
    )
    result = dataclasses.replace(result, warnings=(*found.warnings, *result.warnings))
    if output.folder:
        voxel_mm = sizes_in_affine(found.geometry.affine) if states_sizes(found.geometry) else None
        conditions = Conditions(voxel_mm, f"σ = {result.sigma:.4g}", None)
        maps = {name: result.maps[name] for name in ("M0", *result.sd)}
        figures.maps(output, found.model, maps, result.support, conditions)
    played = found.model.model if isinstance(found.model, tq.Subset) else found.model
    record = run_record(
        "fit",
        played,
        model_file=sequence.model,
        images=images,
        roi=roi,
        series=series,
        insist=insist,
        echoes=echoes,
        exclude=excluded,
        clip=clip,
        magnitude=magnitude,
        offset=offset,
        sigma=sigma,
        prior=prior,
        known=known,
        known_sd=known_sd,
        compress=compress,
    )
    output.finish(result, record, with_sd_maps(result), found.geometry, f"{protocol_text(played)}\n{result}")
