"""Turns the tensors of braindecode's networks, or their gradients, into mijax's weights."""

import re

import numpy as np

NORM = {"weight": "scale", "bias": "bias", "running_mean": "mean", "running_var": "var"}


class Translation:
    """Collects `weights`. A source with {} stands for ATCNet's windows, whose weights are set side by side."""

    def __init__(self, tensors):
        self.tensors = {name.replace("parametrizations.weight.original", "weight"): x for name, x in tensors.items()}
        self.weights = {}

    def get(self, source):
        found = [self.tensors[name] for n in range(99) if (name := source.format(n)) in self.tensors]
        return np.concatenate(found) if "{}" in source and found else self.tensors.get(source)

    def put(self, target, kernel, bias):
        self.weights[f"{target}/kernel"] = kernel
        self.weights |= {} if bias is None else {f"{target}/bias": bias}

    def kernel(self, source):
        """(output, input, *taps) → (tap, input, output)."""
        x = self.get(f"{source}.weight")
        return x.reshape(*x.shape[:2], -1).T

    def conv(self, target, source):
        self.put(target, self.kernel(source), self.get(f"{source}.bias"))

    def readout(self, target, source):
        x = self.get(f"{source}.weight")
        self.put(target, x.reshape(len(x), -1).T, self.get(f"{source}.bias"))

    def norm(self, target, source):
        found = {own: self.get(f"{source}.{theirs}") for theirs, own in NORM.items()}
        self.weights |= {f"{target}/{name}": x for name, x in found.items() if x is not None}

    def shallow_front(self, target, temporal, spatial, norm):
        for name, source in (("temporal", temporal), ("spatial", spatial)):
            self.weights[f"{target}/{name}"] = self.kernel(source)
            if (bias := self.get(f"{source}.bias")) is not None:
                self.weights[f"{target}/{name}_bias"] = bias
        self.norm(f"{target}/norm", norm)

    def eegnet_front(self, target, temporal, first, spatial, second, part=0, parts=1):
        self.weights[f"{target}/temporal"] = self.kernel(temporal)
        self.weights[f"{target}/spatial"] = self.kernel(spatial)
        self.norm(f"{target}/first_norm", first)
        self.norm(f"{target}/second_norm", second)
        for name in [name for name in self.weights if name.startswith((f"{target}/spatial", f"{target}/second_norm"))]:
            self.weights[name] = np.split(self.weights[name], parts, -1)[part]

    def attention(self, target, queries, keys, values, output, groups=1):
        self.conv(f"{target}/queries", queries)
        self.conv(f"{target}/output", output)
        kernels, biases = [self.kernel(x) for x in (keys, values)], [self.get(f"{x}.bias") for x in (keys, values)]
        both = (np.stack([x.reshape(*x.shape[:-1], groups, -1) for x in pair], -2) for pair in (kernels, biases))
        self.put(f"{target}/keys_and_values", *(x.reshape(*x.shape[:-3], -1) for x in both))

    def tcn(self, source, convs=("conv1", "conv2"), norms=("bn1", "bn2")):
        for block, unit in np.ndindex(2, 2):
            self.conv(f"tcn/layers/{block}/convs/{unit}", f"{source}.{block}.{convs[unit]}")
            self.norm(f"tcn/layers/{block}/norms/{unit}", f"{source}.{block}.{norms[unit]}")

    def count(self, source):
        return len({found[1] for name in self.tensors if (found := re.match(rf"{source}\.(\d+)", name))})


def _shallow(t):
    t.shallow_front("power", "conv_time_spat.conv_time", "conv_time_spat.conv_spat", "bnorm")
    t.readout("head", "final_layer.conv_classifier")


def _eeg_tcnet(t):
    t.eegnet_front("front", *(f"eegnet_tc.{name}" for name in ("conv1", "bn1", "depthwise_conv", "bn2")))
    for name in ("depthwise", "pointwise"):
        t.conv(name, f"eegnet_tc.separable_conv_{name}")
    t.norm("norm", "eegnet_tc.bn3")
    t.tcn("tcn_block.layers", (0, 5), (2, 7))
    t.conv("tcn/layers/0/shortcut", "tcn_block.downsample")
    t.readout("head", "final_layer")


def _atcnet(t):
    t.eegnet_front("front", *(f"conv_block.{name}" for name in ("conv1", "bn1", "conv2", "bn2")))
    t.conv("conv", "conv_block.conv3")
    t.norm("norm", "conv_block.bn3")
    t.norm("attention/layers/0", "attention_blocks.{}.ln")
    t.attention("attention/layers/1", *(f"attention_blocks.{{}}.mha.fc_{x}" for x in "qkvo"), t.count("final_layer"))
    t.tcn("temporal_conv_nets.{}")
    t.readout("head", "final_layer.{}")


def _conformer(t):
    t.shallow_front("front", *(f"patch_embedding.shallownet.{n}" for n in range(3)))
    t.conv("embedding/layers/1", "patch_embedding.projection.0")
    for layer in range(t.count("transformer")):
        own, theirs = f"encoder/layers/{layer}", f"transformer.{layer}"
        t.norm(f"{own}/attention/layers/0", f"{theirs}.0.fn.0")
        parts = ("queries", "keys", "values", "projection")
        t.attention(f"{own}/attention/layers/1", *(f"{theirs}.0.fn.1.{name}" for name in parts))
        t.norm(f"{own}/feed_forward/layers/0", f"{theirs}.1.fn.0")
        t.conv(f"{own}/feed_forward/layers/1", f"{theirs}.1.fn.1.0")
        t.conv(f"{own}/feed_forward/layers/3", f"{theirs}.1.fn.1.3")
    # braindecode flattens (time, map), and mijax (map, time).
    kernel, maps = t.kernel("fc.fc.0"), len(t.weights["front/temporal_bias"])
    t.put("hidden/layers/0", kernel.reshape(-1, maps, 256).swapaxes(0, 1).reshape(kernel.shape), t.get("fc.fc.0.bias"))
    t.conv("hidden/layers/2", "fc.fc.3")
    t.readout("head", "final_layer")


def _tcformer(t):
    for n in range(3):
        own, shared = f"conv_block.temporal_convs.{n}", "conv_block.channel_dw_conv"
        t.eegnet_front(f"fronts/{n}", f"{own}.1", f"{own}.2", f"{shared}.0", f"{shared}.1", n, 3)
    layers = t.count("transformer")
    pairs = {"convolutions": {0: "conv_block.channel_reduction", 2: "conv_block.temporal_conv_2"}}
    t.conv(f"transformer/layers/{layers + 2}", "reduce.1")
    t.norm(f"transformer/layers/{layers + 3}", "reduce.2")
    for name, places in (pairs | {"transformer": {0: "mix"}}).items():
        for place, source in places.items():
            t.conv(f"{name}/layers/{place}", f"{source}.0")
            t.norm(f"{name}/layers/{place + 1}", f"{source}.1")
    t.conv("convolutions/layers/4/squeeze", "conv_block.group_attn.att_fc1")
    t.conv("convolutions/layers/4/excite", "conv_block.group_attn.att_fc2")
    for layer in range(layers):
        own, theirs = f"transformer/layers/{layer + 2}", f"transformer.{layer}"
        t.norm(f"{own}/attention/layers/0", f"{theirs}.norm1")
        t.conv(f"{own}/attention/layers/1/queries", f"{theirs}.attn.query_proj")
        t.conv(f"{own}/attention/layers/1/output", f"{theirs}.attn.out_proj")
        both = t.kernel(f"{theirs}.attn.key_value_proj")  # Its outputs are in (head, key or value, map) order.
        both = both.reshape(both.shape[1], 2, 2, -1).swapaxes(1, 2).reshape(both.shape)
        t.put(f"{own}/attention/layers/1/keys_and_values", both, None)
        t.norm(f"{own}/feed_forward/layers/0", f"{theirs}.norm2")
        t.conv(f"{own}/feed_forward/layers/1", f"{theirs}.mlp.0")
        t.conv(f"{own}/feed_forward/layers/3", f"{theirs}.mlp.2")
    t.tcn("tcn.blocks")
    t.readout("head", "final_layer.conv")


def translated(method, tensors):
    translation = Translation({name: x.detach().numpy().copy() for name, x in tensors.items()})
    known = {"shallow": _shallow, "eeg-tcnet": _eeg_tcnet, "atcnet": _atcnet, "conformer": _conformer}
    (known | {"tcformer": _tcformer})[method](translation)
    return translation.weights
