"""Layers that give one's own network the speed of the built-in ones. docs/api.md describes them.

A front takes signals (batch, channel, sample) and gives maps (map, time, batch). The other layers work on maps, and
`Readout` turns them into logits. `ImageConv` is for spectra instead.
"""

from mijax.models.image_conv import ImageConv
from mijax.models.layers import Dropout
from mijax.models.waveform.fronts import EegNetFront, ShallowFront
from mijax.models.waveform.layers import Activation, Attention, BatchNorm, Conv, LayerNorm, Readout

__all__ = ["EegNetFront", "ImageConv", "Readout", "ShallowFront"]
__all__ += ["Activation", "Attention", "BatchNorm", "Conv", "Dropout", "LayerNorm"]
