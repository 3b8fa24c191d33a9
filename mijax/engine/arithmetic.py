"""Counts the arithmetic of a traced program."""

import math
from collections.abc import Iterator
from typing import Any

from jax.extend.core import jaxprs_in_params


def equations(jaxpr: Any) -> Iterator[Any]:
    """Also those within calls and loops. A loop's body counts once."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def product_flops(jaxpr: Any) -> float:
    """The floating-point operations of all matrix products and convolutions."""
    total = 0.0
    for equation in equations(jaxpr):
        if equation.primitive.name == "dot_general":
            contracted = (equation.invars[0].aval.shape[axis] for axis in equation.params["dimension_numbers"][0][0])
            total += 2 * equation.outvars[0].aval.size * math.prod(contracted)
        elif equation.primitive.name == "conv_general_dilated":
            kernel, output_axis = equation.invars[1].aval, equation.params["dimension_numbers"].rhs_spec[0]
            total += 2 * equation.outvars[0].aval.size * kernel.size / kernel.shape[output_axis]
    return total


def product_values(jaxpr: Any) -> tuple[int, int]:
    """The number of values in the larger operands of all matrix products and convolutions, and in their results."""
    products = [x for x in equations(jaxpr) if x.primitive.name in ("dot_general", "conv_general_dilated")]
    read = sum(max(operand.aval.size for operand in product.invars) for product in products)
    return read, sum(product.outvars[0].aval.size for product in products)
