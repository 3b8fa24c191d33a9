"""The statistics that batch norm needs of filtered signals, without filtering them."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mijax.ops.maps import fast
from mijax.ops.maps.plain import Padding, output_times

EXACT = lax.Precision.HIGHEST


def filtered_moments(x: Array, kernel: Array, padding: Padding) -> tuple[Array, Array]:
    """The mean and the variance of all maps of x together, under each filter of the kernel (tap, filter).

    Both follow from the sums and the products of the samples that the taps read. Each padding is below `taps`.
    """
    (maps, times, batch), taps = x.shape, len(kernel)
    length, tap = output_times(times, taps, padding), np.arange(taps)
    place = jnp.arange(times) - (jnp.arange(taps)[:, None] - padding[0])
    totals = jnp.matmul(x.reshape(-1, batch), jnp.ones(batch), precision=EXACT).reshape(maps, times).sum(0)
    sums = jnp.where((place >= 0) & (place < length), totals, 0).sum(1)
    # The autocorrelation counts every window that touches the signal, also those that the padding does not allow.
    products = fast.autocorrelate(x, taps)[np.abs(tap[:, None] - tap)]
    products -= _early_products(x[:, :taps], taps, padding[0])
    products -= _early_products(x[:, -taps:][:, ::-1], taps, padding[1])[::-1, ::-1]
    count = maps * length * batch
    mean = (kernel * sums[:, None]).sum(0) / count
    power = (jnp.matmul(products, kernel, precision=EXACT) * kernel).sum(0) / count
    return mean, jnp.maximum(power - mean**2, 0)


def _early_products(x: Array, taps: int, lead: int) -> Array:
    """(tap, tap), summed over the windows that would start more than `lead` samples before the signal."""
    reach, tap = taps - 1 - lead, np.arange(taps)
    if not reach:
        return jnp.zeros((taps, taps))
    early = x[:, :reach].swapaxes(0, 1).reshape(min(reach, x.shape[1]), -1)
    pairs = jnp.matmul(early, early.T, precision=EXACT)
    # Read in rows that are one longer, the pairs are (time, lag).
    by_lag = jnp.pad(pairs, [(0, reach + 1 - len(pairs)), (0, taps - len(pairs))]).ravel()[: reach * (taps + 1)]
    # In those windows, tap k reads the first k - lead samples.
    read = (np.arange(reach) < tap[:, None] - lead).astype(np.float32)
    summed = jnp.matmul(read, by_lag.reshape(reach, -1), precision=EXACT)
    return summed[np.minimum(tap[:, None], tap), np.abs(tap[:, None] - tap)]
