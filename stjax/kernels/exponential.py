"""The exponential of a softmax, which is the largest single cost of a pass."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_BIAS = 1023  # of a float64's exponent field
_INTEGERS = 2.0**52  # added to a whole number, this leaves it in the low bits of the sum
# The (6, 6) Padé approximant is (even + odd) / (even − odd), exact to 1e-18 within ±log(2)/2.
_EVEN = 1 / 665280, 1 / 792, 5 / 44, 1
_ODD = 1 / 15840, 1 / 66, 1 / 2


@jax.custom_jvp
def exp(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """exp(x) for x below 700, as 2ᵏ times a ratio of polynomials. It is exactly zero below −709.

    XLA's own float64 exponential also serves overflow and subnormal results, and on a CPU it takes
    more than twice as long.
    """
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    x = jnp.maximum(x, -_BIAS * math.log(2))
    k = jnp.round(x * (1 / math.log(2)))
    rest = x - k * math.log(2)
    bits = jax.lax.bitcast_convert_type(k + (_INTEGERS + _BIAS), jnp.uint64) << 52
    even, odd = _polynomial(_EVEN, rest**2), rest * _polynomial(_ODD, rest**2)
    # XLA would recompute a cheaper last operation than a division for each use of the result.
    return jax.lax.bitcast_convert_type(bits, x.dtype) * (even + odd) / (even - odd)


def _polynomial(coefficients: tuple, x: Float[Array, "..."]) -> Float[Array, "..."]:
    return functools.reduce(lambda total, term: total * x + term, coefficients)


exp.defjvps(lambda change, value, _: value * change)
