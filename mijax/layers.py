"""Layers that give one's own network the speed of the built-in ones.

A front takes signals (batch, channel, sample) and gives maps (map, time, batch). The other layers work on maps, and
`Readout` turns them into logits. `ImageConv` is for spectra instead. `x.transpose(1, 2, 0)` also makes maps.

Layers with random weights take `rngs`, and an `init` of "torch" (PyTorch's default), "glorot" or "he". A layer has one
dropout mask for each step, so do not use one layer in two places. `Dropout(rate, shared_axes=(1,))` drops whole maps.
"""

from mijax.models.image_conv import ImageConv
from mijax.models.layers import Dropout
from mijax.models.waveform.fronts import EegNetFront, ShallowFront
from mijax.models.waveform.layers import Activation, Attention, BatchNorm, Conv, LayerNorm, Readout

__all__ = ["EegNetFront", "ImageConv", "Readout", "ShallowFront"]
__all__ += ["Activation", "Attention", "BatchNorm", "Conv", "Dropout", "LayerNorm"]
