"""Count a function's arithmetic without running it, so that a choice by cost is the same on any machine."""

import math
from collections.abc import Callable

import jax
import jax.extend


def operations(function: Callable[..., object], *arguments: jax.ShapeDtypeStruct) -> int:
    """Roughly: one for each value that an operation gives, and for each term of a matrix product."""
    return _count(jax.make_jaxpr(function)(*arguments).jaxpr)


def _count(jaxpr: jax.extend.core.Jaxpr) -> int:
    total = 0
    for equation in jaxpr.eqns:
        inner = sum(map(_count, jax.extend.core.jaxprs_in_params(equation.params)))
        own = sum(math.prod(getattr(result.aval, "shape", ())) for result in equation.outvars)
        if equation.primitive.name == "dot_general":
            summed = equation.params["dimension_numbers"][0][0]
            own *= math.prod(equation.invars[0].aval.shape[axis] for axis in summed)  # type: ignore[attr-defined]
        total += inner * equation.params.get("length", 1) or own
    return total
