"""Share options between commands: a parameter whose type is a dataclass stands for all its fields."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from ..errors import InputError
from . import parsing
from .model_options import where_in


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    groups: dict[str, type] = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if isinstance(parameter.annotation, type) and dataclasses.is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parameters += inspect.signature(groups[name]).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def expanded(**options: Any) -> None:  # noqa: ANN401
        values, known = list(options.values()), parsing.pairs(options.get("known"), "--known", "T2=80")
        fields = {name: [field.name for field in dataclasses.fields(group)] for name, group in groups.items()}
        made = {name: groups[name](**{key: options[key] for key in keys}) for name, keys in fields.items()}
        options = {
            key: value for key, value in options.items() if not any(key in own for own in fields.values())
        }
        made["output"].protect(values)
        if "sequence" in made and (both := set(made["sequence"].estimated) & set(known)):
            raise InputError(
                f"{' and '.join(sorted(both))} cannot be both estimated and known. Give one role."
            )
        try:
            command(**made, **options)
        except Exception as error:
            # A slip in the user's own model shows only once it runs, deep inside JAX.
            reference = getattr(made.get("sequence"), "model", None)
            place = reference and where_in(Path(reference.rpartition(":")[0]), error)
            if not place or isinstance(error, InputError):
                raise
            problem = f"{type(error).__name__}: {str(error).splitlines()[0]}"
            if isinstance(error, jax.errors.JAXTypeError):
                problem += "\nIn a model, use jax.numpy in place of numpy, and jnp.where in place of if."
            raise InputError(f"{place} failed: {problem}") from error
        finally:
            made["output"].discard_unsaved()

    # Groups may share an option.
    flat = list({one.name: one.replace(kind=inspect.Parameter.KEYWORD_ONLY) for one in parameters}.values())
    expanded.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return expanded
