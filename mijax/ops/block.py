"""The block that convolutional networks are written against, in whichever lowering the engine chose."""

import jax
import jax.numpy as jnp
from jax import Array

from mijax.ops import conv
from mijax.ops.native import calls
from mijax.ops.noise import Noise, dropout
from mijax.ops.tuning import current_tuning


def conv_block(
    x: Array, kernel: Array, bias: Array, pool: tuple[int, int] = (1, 1), noise: Noise | None = None
) -> Array:
    """dropout(ReLU(maxpool(conv3x3(x, kernel)) + bias)) of x (batch, height, width, in) and kernel (3, 3, in, out).

    The convolution is `same`. The bias and the ReLU commute with the maximum, and cost less after it.
    """
    tuning, pool = current_tuning(), (min(pool[0], x.shape[1]), min(pool[1], x.shape[2]))
    rate, seed = noise or (0.0, jnp.uint32(0))
    if tuning.native and calls.takes_block(x, kernel, pool, rate):
        return calls.native_block(x, kernel, bias, seed, pool, rate)
    # Winograd wants the batch last. Between two such blocks the transpositions cancel.
    x = x.transpose(3, 1, 2, 0)
    y = conv.conv3x3(x, kernel) if pool == (1, 1) else conv.conv3x3_max_pool(x, kernel, pool)
    y = jax.nn.relu(y + bias[:, None, None, None])
    return (dropout(y, rate, seed) if noise else y).transpose(3, 1, 2, 0)


def dense_of_block(x: Array, kernel: Array) -> Array:
    """x (batch, in) @ kernel (in, out), where x is what a block put out, and so mostly zero.

    The gradient may be left out where x is zero, since the block passes none there.
    """
    return calls.native_dense(x, kernel) if current_tuning().native and calls.takes_dense(x, kernel) else x @ kernel
