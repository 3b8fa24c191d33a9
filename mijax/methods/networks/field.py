"""The five networks that the field compares against. Their options have the defaults of braindecode 1.8."""

from collections.abc import Callable, Mapping
from typing import Any

from mijax.engine.blueprint import Kernels
from mijax.methods.networks.authors import RECIPES
from mijax.methods.networks.waveforms import WAVEFORM_DEFAULTS, preparation_sentence, waveforms
from mijax.methods.options import Options, choice, count, norm_bound, penalty, share, switch
from mijax.methods.recipe import Method, Model, Size, network, training

RATE = 250.0  # All five size their kernels and pools for this rate.
Shape = tuple[int, ...]
Values = Mapping[str, Any]

SHALLOW_OPTIONS = {
    "filters": count(40, "Temporal filters, and spatial ones", 512),
    "taps": count(25, "Samples in a temporal filter", 512),
    "pool": count(75, "Samples in each mean"),
    "stride": count(15, "Samples from one mean to the next"),
    "dropout": share(0.5, "Dropout after the pooling"),
}


def _eegnet_front(filters: int, dropout: float, meaning: str = "Temporal filters") -> dict[str, Any]:
    return {
        "filters": count(filters, meaning, 256),
        "depth": count(2, "Spatial filters for each temporal one", 64),
        "dropout": share(dropout, "Dropout after each pooling"),
    }


def _tcn(dropout: float) -> dict[str, Any]:
    return {
        "tcn_taps": count(4, "Taps of each causal convolution", 64),
        "tcn_blocks": count(2, "Blocks of causal convolutions", 10),
        "tcn_dropout": share(dropout, "Dropout within those blocks"),
    }


_TAPS = {"taps": count(64, "Samples in a temporal filter", 512)}
_HEAD_BOUND = {"head_bound": choice(("input", "class", "free"), "Whose weights the last layer bounds by 0.25")}
EEG_TCNET_OPTIONS = {
    **_eegnet_front(8, 0.5),
    **_TAPS,
    "tcn_filters": count(12, "Maps of the causal blocks"),
    **_tcn(0.5),
    "first_elu": switch(True, "Whether an ELU follows the temporal filters"),
    "max_norm": norm_bound(0.0, "The bound on the norm of each spatial filter"),
    **_HEAD_BOUND,
}
ATCNET_OPTIONS = {
    **_eegnet_front(16, 0.3),
    **_TAPS,
    "windows": count(5, "Sliding windows, or as many as a short segment has room for", 64),
    "heads": count(2, "Attention heads", 64),
    "head_size": count(8, "Maps in each head", 256),
    "attention_dropout": share(0.5, "Dropout after the attention"),
    **_tcn(0.3),
    "max_norm": norm_bound(0.0, "The bound on the norm of each convolution's filters"),
    "conv_penalty": penalty("The L2 penalty on the convolutions"),
    "head_penalty": penalty("The L2 penalty on the last layer"),
    **_HEAD_BOUND,
}
CONFORMER_OPTIONS = {
    **SHALLOW_OPTIONS,
    "layers": count(6, "Transformer layers", 64),
    "heads": count(10, "Attention heads", 512),
    "attention_dropout": share(0.5, "Dropout within the transformer"),
}
TCFORMER_OPTIONS = {
    **_eegnet_front(32, 0.4, "Temporal filters of each of the three lengths"),
    "group_size": count(16, "Maps that are kept for each length", 256),
    "layers": count(2, "Transformer layers", 64),
    "heads": count(4, "Attention heads", 64),
    "key_heads": count(2, "Heads of keys and values, which those share", 64),
    "attention_dropout": share(0.4, "Dropout within the transformer"),
    "drop_path": share(0.25, "The chance that a trial skips a branch of the last layer"),
    **_tcn(0.3),
}


def _too_short(shape: Shape, needed: int) -> str:
    if shape[1] >= needed:
        return ""
    return (
        f"at {RATE:g} Hz it has {shape[1]} samples, and the network's pooling needs {needed}. Give --segments of at "
        f"least {needed / RATE:g} s."
    )


def _indivisible(what: str, number: int, divisor: int, remedy: str) -> str:
    return f"{what}, {number}, must be a multiple of {divisor}. Change --model {remedy}." if number % divisor else ""


def _shallow_fault(shape: Shape, options: Values) -> str:
    return _too_short(shape, options["taps"] + options["pool"] - 1)


def _eeg_tcnet_fault(shape: Shape, options: Values) -> str:
    return _too_short(shape, 55 + (options["taps"] % 2 or not options["first_elu"]))


def _conformer_fault(shape: Shape, options: Values) -> str:
    uneven = _indivisible("the number of filters", options["filters"], options["heads"], "filters or heads")
    return _shallow_fault(shape, options) or uneven


def _tcformer_fault(shape: Shape, options: Values) -> str:
    size, heads = options["group_size"], options["heads"]
    return (
        _too_short(shape, 56)
        or _indivisible("the group size", size, 4, "group_size")
        or _indivisible("three times the group size", 3 * size, 2 * heads, "group_size or heads")
        or _indivisible("the number of heads", heads, options["key_heads"], "heads or key_heads")
    )


# In the sizes, a value that passes a norm and an activation counts as so many multiplications, since it takes as long.
VALUE = 25


def _shallow_size(shape: Shape, options: Values) -> Size:
    values = options["filters"] * shape[1]
    return Size(
        values * (2 / 3 * options["taps"] * shape[0] + VALUE),
        options["filters"] * (options["filters"] * shape[0] + options["taps"] + 2 * shape[1] / options["stride"]),
        8 * values + 12 * shape[0] * shape[1],
        accelerator_bytes=10 * values + 4 * options["taps"] * shape[0] * shape[1],
    )


def _conformer_size(shape: Shape, options: Values) -> Size:
    front, maps, tokens = _shallow_size(shape, options), options["filters"], shape[1] / options["stride"]
    layer = tokens * (12 * maps**2 + 12 * maps * VALUE + tokens * (2 * maps + options["heads"] * VALUE))
    memory = front.activation_bytes + options["layers"] * 70 * tokens * maps
    # In pure JAX, each layer also keeps every head's attention weights.
    on_device = front.accelerator_bytes + options["layers"] * tokens * (70 * maps + 7 * options["heads"] * tokens)
    multiplications = front.multiplications + options["layers"] * layer
    return Size(
        multiplications,
        front.parameters + 256 * tokens * maps + 12 * options["layers"] * maps**2,
        memory,
        accelerator_bytes=on_device,
    )


def _tcn_multiplications(maps: int, group: int, times: float, options: Values) -> float:
    return 2 * options["tcn_blocks"] * maps * times * (group * options["tcn_taps"] + 2 * VALUE)


def _tcn_weights(maps: int, group: int, options: Values) -> float:
    return 2 * options["tcn_blocks"] * maps * group * options["tcn_taps"]


def _front_weights(shape: Shape, options: Values, taps: int) -> float:
    return options["filters"] * (taps + options["depth"] * shape[0])


def _eeg_tcnet_size(shape: Shape, options: Values) -> Size:
    (channels, samples), maps = shape, options["filters"] * options["depth"]
    filtered, tcn = options["filters"] * channels * samples, options["tcn_filters"]
    front = filtered * (2 / 3 * options["taps"] + VALUE) + 2 * maps * samples * VALUE
    return Size(
        front + _tcn_multiplications(tcn, tcn, samples / 64, options),
        _front_weights(shape, options, options["taps"])
        + maps * (maps + tcn * options["tcn_taps"])
        + _tcn_weights(tcn, tcn, options),
        8 * filtered + 12 * maps * samples,
        accelerator_bytes=13 * filtered + 4 * maps * samples,
    )


def _atcnet_size(shape: Shape, options: Values) -> Size:
    (channels, samples), maps = shape, options["filters"] * options["depth"]
    front = samples * (maps * (options["taps"] + channels + 2 * maps + VALUE) + channels * options["taps"])
    stacked = min(options["windows"], samples // 56) * maps
    windows = 1.5 * _tcn_multiplications(options["windows"] * maps, maps, samples / 56, options)
    attention = 4 * stacked * options["heads"] * options["head_size"]
    return Size(
        front + windows,
        _front_weights(shape, options, options["taps"])
        + 16 * maps**2
        + attention
        + _tcn_weights(stacked, maps, options),
        samples * (16 * maps + 12 * channels),
        accelerator_bytes=samples * (31 * maps + 4 * channels),
    )


def _tcformer_size(shape: Shape, options: Values) -> Size:
    (channels, samples), wide, maps = shape, 3 * options["filters"] * options["depth"], 3 * options["group_size"]
    tcn = _tcn_weights(4 * options["group_size"], options["group_size"], options)
    front = samples * (wide * (40 + 2 * channels + VALUE) + maps**2)
    return Size(
        front + options["layers"] * samples / 56 * 20 * maps**2,
        3 * _front_weights(shape, options, 40) + (wide + (19 + 21 * options["layers"]) * maps) * maps / 3 + tcn,
        samples * (8 * wide + 12 * channels),
        accelerator_bytes=samples * (19 * wide + 4 * channels),
    )


def _model(home: str, options: Options, size: Callable[..., Size], fault: Callable[..., str]) -> Model:
    kernels = Kernels.NATIVE | Kernels.WAVEFORM_LAYERS
    return Model(network(f"waveform.{home}"), options, size, kernels=kernels, fault=fault)


def _method(name: str, title: str, paper: str, model: Model, rate: float = 1e-3, **others: Any) -> Method:
    recipe = training("adam", rate, 64, 100, patience=15)
    return Method(
        name=name,
        paper=paper,
        defaults={**WAVEFORM_DEFAULTS, **recipe, **others},
        features=waveforms(RATE),
        model=model,
        describe=lambda cell, sfreq: preparation_sentence(cell, RATE, f"{title} ({paper})"),
        authors=RECIPES.get(name, {}),
    )


_SHALLOW = _model("shallow:ShallowNet", SHALLOW_OPTIONS, _shallow_size, _shallow_fault)
_EEG_TCNET = _model("eeg_tcnet:EegTcNet", EEG_TCNET_OPTIONS, _eeg_tcnet_size, _eeg_tcnet_fault)
_ATCNET = _model("atcnet:AtcNet", ATCNET_OPTIONS, _atcnet_size, lambda shape, _: _too_short(shape, 56))
_CONFORMER = _model("conformer:Conformer", CONFORMER_OPTIONS, _conformer_size, _conformer_fault)
_TCFORMER = _model("tcformer:TcFormer", TCFORMER_OPTIONS, _tcformer_size, _tcformer_fault)
FIELD = (
    _method("shallow", "ShallowConvNet", "Schirrmeister et al., 2017", _SHALLOW),
    _method("eeg-tcnet", "EEG-TCNet", "Ingolfsson et al., 2020", _EEG_TCNET),
    _method("atcnet", "ATCNet", "Altaheri et al., 2023", _ATCNET),
    _method("conformer", "EEG Conformer", "Song et al., 2023", _CONFORMER, rate=2e-4, augment="recombine"),
    _method("tcformer", "TCFormer", "Altaheri et al., 2025", _TCFORMER),
)
