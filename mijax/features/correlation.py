"""Canonical correlations with flicker."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array


def _references(hz: float, harmonics: int, sfreq: float, samples: int) -> np.ndarray:
    """(sample, 2 × harmonics), orthonormal and centred. Harmonics beyond the Nyquist frequency are zero."""
    multiples = hz * np.arange(1, harmonics + 1)
    phases = 2 * np.pi * np.outer(np.arange(samples) / sfreq, multiples[multiples < sfreq / 2])
    waves = np.concatenate([np.sin(phases), np.cos(phases)], 1)
    basis = np.linalg.qr(waves - waves.mean(0))[0]
    return np.pad(basis, [(0, 0), (0, 2 * harmonics - basis.shape[1])]).astype(np.float32)


def canonical_correlations(x: Array, frequencies: Sequence[float], harmonics: int, sfreq: float) -> Array:
    """The largest, of x (trial, channel, sample) with sines and cosines at each frequency: (trial, frequency)."""
    x = x - x.mean(-1, keepdims=True)
    powers, directions = jnp.linalg.eigh(x @ x.mT)
    present = powers > 1e-6 * powers[..., -1:]  # an average reference or a flat channel leaves a direction empty
    whitened = (directions * jnp.where(present, jnp.where(present, powers, 1) ** -0.5, 0)[..., None, :]).mT @ x
    references = np.stack([_references(hz, harmonics, sfreq, x.shape[-1]) for hz in frequencies])
    shared = jnp.einsum("tcs,fsh->tfch", whitened, references)
    return jnp.sqrt(jnp.maximum(jnp.linalg.eigvalsh(shared.mT @ shared)[..., -1], 0))
