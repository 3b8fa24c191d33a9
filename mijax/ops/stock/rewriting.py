"""Runs a model's traced program once more, with the rules in place of the operations that they know."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import flax
import jax
from flax import nnx
from jax import Array
from jax.extend.core import Literal, jaxprs_in_params

from mijax.ops.stock import marking, rules
from mijax.ops.stock.convolution import Filtered
from mijax.ops.stock.marking import Equation
from mijax.ops.stock.random_bits import can_draw, random_bits
from mijax.ops.stock.stored import as_the_model_sees, is_rewritten

KINDS = {"conv_general_dilated": "a convolution", "reduce_window": "a pool"}
LIBRARIES = tuple(os.path.dirname(path) + os.sep for path in (jax.__file__, flax.__file__, os.path.dirname(__file__)))


def _kind(equation: Equation) -> str | None:
    return next((text for name, text in KINDS.items() if equation.primitive.name.startswith(name)), None)


def _layers_within(equation: Equation) -> list[Equation]:
    inner = (own for body in jaxprs_in_params(equation.params) for own in body.eqns)
    return [layer for own in inner for layer in ([own] if _kind(own) else _layers_within(own))]


def _line_of(equation: Equation) -> str:
    frames = equation.source_info.traceback.frames if equation.source_info.traceback else ()
    own = (frame for frame in frames if not frame.file_name.startswith(LIBRARIES))
    return next((f" ({os.path.basename(frame.file_name)}, line {frame.line_num})" for frame in own), "")


class Rewriter:
    """It keeps count of what it has met.

    Attributes:
        taken: The number of layers that have gone to the tuned code.
        takes_images: Whether any of them suits the C++ for images.
        left: For each of the others, what it is, why it is left to XLA, and where the model calls it.
    """

    def __init__(self) -> None:
        self.taken, self.takes_images = 0, False
        self.left: list[str] = []
        self._latest: dict[tuple[int, ...], Any] = {}  # For each shape, the last value of it that came from a layer.

    def call(self, function: Callable[[Any], Array], model: nnx.Module) -> Array:
        """`function(model)`, with the same result and the same changes to the model's state, up to rounding."""
        graph, state = nnx.split(model)

        def pure() -> tuple[Array, Any]:
            copy = nnx.merge(graph, state, copy=True)
            marking.mark_norms(copy)
            return function(copy), nnx.state(copy, nnx.Not(nnx.Param))

        program, shapes = jax.make_jaxpr(pure, return_shape=True)()
        try:
            result, changed = jax.tree.unflatten(jax.tree.structure(shapes), self._arrays(program))
        except Exception as error:  # The form of traced programs changes with JAX, and must never stop a sound model.
            self.taken, self.left = 0, [f"all of them, since mijax cannot follow its program ({error!r:.200})"]
            return function(model)
        nnx.update(model, changed)
        return result

    def _arrays(self, program: Any, *arguments: Any) -> list[Any]:
        """The results of a whole program. The values of one that it lies in belong to another trace."""
        outer, self._latest = self._latest, {}
        results = list(map(as_the_model_sees, self._run(program.jaxpr, program.consts, arguments)))
        self._latest = outer
        return results

    def _run(self, program: Any, constants: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
        values = dict(zip([*program.constvars, *program.invars], [*constants, *arguments], strict=True))

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for equation in program.eqns:
            operands = read(equation.invars)
            if (result := self._rewritten(equation, operands)) is None:
                result = rules.bound(equation, *map(as_the_model_sees, operands))
            values.update(zip(equation.outvars, result if isinstance(result, list | tuple) else [result], strict=True))
            self._latest |= {x.aval.shape: values[x] for x in equation.outvars if is_rewritten(values[x])}
        return read(program.outvars)

    def _rewritten(self, equation: Equation, operands: list[Any]) -> Any:
        name, settings, follows_a_layer = equation.primitive.name, equation.params, any(map(is_rewritten, operands))
        if kind := _kind(equation):
            if obstacle := rules.obstacle(equation):
                return self._leave(equation, f"{kind} that {obstacle}")
            result = rules.LAYERS[name](equation, *operands)
            self.taken += result is not None
            self.takes_images |= isinstance(result, Filtered) and result.suits_images
            return result
        if name == "name" and settings["name"].startswith(marking.LEFT):
            return self._leave(equation, settings["name"].removeprefix(marking.LEFT))
        if name in ("jit", "custom_jvp_call") and follows_a_layer and (activation := marking.activation_of(equation)):
            return [rules.activated(activation, *operands)]
        if name == "jit" and (norm := marking.norm_of(equation)):
            self.taken += len(norm.shapes[0]) > 2
            return rules.normalised(norm, *operands)
        if name == "jit":
            return self._run(settings["jaxpr"].jaxpr, settings["jaxpr"].consts, operands)
        if name == "random_bits" and (masked := self._latest.get(shape := settings["shape"])):
            drawable = can_draw(operands[0], shape, settings["bit_width"]) and settings.get("num_streams", 1) == 1
            return random_bits(operands[0], shape, masked.stored.order) if drawable else None
        if name in rules.BETWEEN_LAYERS:
            return rules.BETWEEN_LAYERS[name](equation, *operands) if follows_a_layer else None
        return self._with_layers_within(equation, operands) if _layers_within(equation) else None

    def _with_layers_within(self, equation: Equation, operands: list[Any]) -> Any:
        name, body = equation.primitive.name, equation.params.get("jaxpr")
        if name == "remat2":  # Its values are then kept, and not computed a second time for the gradient.
            return self._run(body, (), operands)
        if name == "scan":
            rewritten = jax.make_jaxpr(lambda *arguments: self._arrays(body, *arguments))(*body.in_avals)
            if not rewritten.consts:
                return rules.bound(equation, *map(as_the_model_sees, operands), jaxpr=rewritten)
        for layer in _layers_within(equation):
            self._leave(layer, f"{_kind(layer)} within {name.removesuffix('_call')}")
        return None

    def _leave(self, equation: Equation, what: str) -> None:
        self.left.append(what + _line_of(equation))
