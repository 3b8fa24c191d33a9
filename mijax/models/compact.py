"""A learned filter bank on short-time spectra, read out by its power's level and by its course over the trial."""

import math

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array, lax

from mijax.models.layers import Dense, Dropout
from mijax.ops.noise import derive, seed_of, uniform
from mijax.ops.products import tall_product

PERIODS_PER_SECOND = 3
PERIOD_SPREAD = 0.6  # Power is averaged under Gaussians with this deviation, counted in periods.
POWER_FLOOR = 0.1  # The inputs have a mean power of 1.
COURSE_GAIN = 0.3  # The course has many weights, which would otherwise learn faster than the rest.


def _averages(frames: int, periods: int) -> np.ndarray:
    """(period, frame), with rows that sum to 1."""
    distances = (np.arange(frames) + 0.5) / frames * periods - (np.arange(periods) + 0.5)[:, None]
    weights = np.exp(-0.5 * (distances / PERIOD_SPREAD) ** 2)
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)


class FilterBank(nnx.Module):
    """Complex weights over channel and frequency: each is a spatial and a temporal filter at once."""

    def __init__(self, channels: int, rows: int, filters: int, seed: Array) -> None:
        # Each starts as a narrow band on one channel, with a little of the others.
        centres = np.linspace(0.1, 0.75, filters) * rows
        bands = np.exp(-0.5 * ((np.arange(rows)[:, None] - centres) / max(rows / 12, 0.5)) ** 2)
        own = np.zeros((channels, 1, 2, filters), np.float32)
        own[np.arange(filters) * max(channels // filters, 1) % channels, 0, 0, np.arange(filters)] = 1
        mixed = own + uniform(seed, (channels, rows, 2, filters)) * (0.3 / math.sqrt(channels))
        kernel = mixed * (bands / np.linalg.norm(bands, axis=0)).astype(np.float32)[:, None]
        self.kernel, self.channels = nnx.Param(kernel.reshape(-1, filters)), channels

    def spatial_filters(self) -> Array:
        """Complex weights, shaped (frequency, channel, filter)."""
        parts = self.kernel[...].reshape(self.channels, -1, 2, self.kernel.shape[1]).swapaxes(0, 1)
        return parts[:, :, 0] + 1j * parts[:, :, 1]

    def __call__(self, x: Array) -> Array:
        """Spectra (batch, channel, frequency, frame, part) → power (frame, batch, filter)."""
        batch, frames, filters = len(x), x.shape[3], self.kernel.shape[1]
        real, imaginary = self.kernel[...].reshape(-1, 2, filters).swapaxes(0, 1)
        parts = [jnp.stack(pair, 1).reshape(-1, filters) for pair in ((real, -imaginary), (imaginary, real))]
        # Fused with the reshaping, fetching the batch from the table takes twice as long.
        x = lax.optimization_barrier(x.transpose(0, 3, 1, 2, 4)).reshape(batch * frames, -1)
        y = tall_product(x, jnp.concatenate(parts, 1))
        return (y[:, :filters] ** 2 + y[:, filters:] ** 2).reshape(batch, frames, filters).swapaxes(0, 1)


class CompactNet(nnx.Module):
    """Spectra (batch, channel, frequency, frame, part) that span `seconds` → logits (batch, class)."""

    def __init__(
        self,
        shape: tuple[int, ...],
        classes: int,
        rngs: nnx.Rngs,
        *,
        seconds: float,
        filters: int,
        hidden: int,
        dropout: float,
    ) -> None:
        seed, (channels, rows, frames, _) = seed_of(rngs.params()), shape
        self.periods = int(np.clip(round(seconds * PERIODS_PER_SECOND), 1, frames))
        self.filters = FilterBank(channels, rows, filters, derive(seed, 0))
        self.norm = nnx.BatchNorm(filters, momentum=0.9, epsilon=1e-3, use_bias=False, use_scale=False, rngs=rngs)
        self.level = Dense(filters, hidden, derive(seed, 1), gain=0.7)
        self.dropout = Dropout(dropout)
        self.readout = Dense(hidden + self.periods * filters, classes, derive(seed, 2), gain=0.1)

    def __call__(self, x: Array) -> Array:
        power = self.filters(x)
        averaged = _averages(len(power), self.periods) @ power.reshape(len(power), -1)
        course = jnp.log(averaged + POWER_FLOOR).reshape(self.periods, len(x), -1).swapaxes(0, 1)
        level = course.mean(1)
        # The level also reflects head and electrodes, so it may sway the answer only so far. The course does not.
        bounded = jnp.tanh(self.level(self.norm(level)))
        changes = COURSE_GAIN * (course - level[:, None]).reshape(len(x), -1)
        return self.readout(self.dropout(jnp.concatenate([bounded, changes], 1)))
