"""What the package raises, and what it says of a result that is doubtful."""

import enum
from collections.abc import Iterable
from typing import Self


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class PrecisionError(InputError):
    """The problem is too ill-conditioned for the floating-point precision in use."""


class StaleStateError(InputError):
    """Saved progress belongs to other inputs."""


class ResultWarning(UserWarning):
    """A result was computed, but should not be taken at face value. Its `status` tells why."""


class Status(enum.Flag):
    """Why a result should not be taken at face value. Every result has one, as `result.status`.

    Flags combine. `result.status == Status.OK` holds when there is no warning at all, and
    `Status.NOT_CONVERGED in result.status` tests for one kind. With `--json`, "status" lists the flags' names
    in lower case.

    Attributes:
        OK: No warning.
        CHECK_INPUT: Some input is doubtful, was assumed, or was not used as given.
        NOT_CONVERGED: An iteration stopped before it reached its tolerance.
        FAILED: Some slices or voxels have no result.
        RESTS_ON_PRIOR: The data hardly determine a parameter.
        POOR_FIT: The model leaves much of the measured signal unexplained.
        NOISE_MISMATCH: The residual is well above or below the noise level.
        LITTLE_TISSUE: The tissue mask is empty, or holds little of the object.
        APPROXIMATE: An approximation that the result uses does not hold here.
        NO_GAIN: A design found nothing better than its start.
        AMBIGUOUS: Two distant answers fit the data equally well.
    """

    OK = 0
    CHECK_INPUT = enum.auto()
    NOT_CONVERGED = enum.auto()
    FAILED = enum.auto()
    RESTS_ON_PRIOR = enum.auto()
    POOR_FIT = enum.auto()
    NOISE_MISMATCH = enum.auto()
    LITTLE_TISSUE = enum.auto()
    APPROXIMATE = enum.auto()
    NO_GAIN = enum.auto()
    AMBIGUOUS = enum.auto()


class Caveat(str):
    """A warning's text, which also knows its kind. A plain text counts as `Status.CHECK_INPUT`."""

    status: Status

    def __new__(cls, text: str, status: Status = Status.CHECK_INPUT) -> Self:
        caveat = super().__new__(cls, text)
        caveat.status = status
        return caveat


def status_of(warnings: Iterable[str]) -> Status:
    """The flags of all these warnings."""
    status = Status.OK
    for text in warnings:
        status |= text.status if isinstance(text, Caveat) else Status.CHECK_INPUT
    return status


def status_names(status: Status) -> list[str]:
    """As JSON holds a status."""
    return [str(flag.name).lower() for flag in status]
