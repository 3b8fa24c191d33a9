"""Reads named tensors from safetensors and PyTorch files, without PyTorch and without running code from them."""

import collections
import io
import pickle
import struct
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import ml_dtypes
import numpy as np

from mijax.errors import InputError

STORAGE_TYPES = {
    "FloatStorage": np.float32,
    "DoubleStorage": np.float64,
    "HalfStorage": np.float16,
    "BFloat16Storage": ml_dtypes.bfloat16,
    "LongStorage": np.int64,
    "IntStorage": np.int32,
}
LEGACY_MAGIC = 0x1950A86A20F9469CFC6C


@dataclass(frozen=True)
class _View:
    storage: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def of(self, values: np.ndarray) -> np.ndarray:
        """NumPy checks that the view stays inside the values."""
        strides = [stride * values.itemsize for stride in self.strides]
        return np.ndarray(self.shape, values.dtype, values.view(np.uint8).data, self.offset * values.itemsize, strides)


class _Unpickler(pickle.Unpickler):
    """Builds dicts and descriptions of tensors, and nothing else."""

    def __init__(self, file: IO[bytes], types: dict[str, Any]) -> None:
        super().__init__(file, encoding="latin1")
        self._types = types

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return collections.OrderedDict
        if module == "torch._utils" and name in ("_rebuild_tensor", "_rebuild_tensor_v2"):
            return lambda storage, offset, shape, strides, *_: _View(storage, offset, shape, strides)
        if (module, name) == ("torch._utils", "_rebuild_parameter"):
            return lambda view, *_: view
        if module == "torch" and name in STORAGE_TYPES:
            return name
        raise pickle.UnpicklingError(f"it asks to run {module}.{name}, and mijax loads only tensors")

    def persistent_load(self, identity: Any) -> str:
        _, kind, key, *_ = identity
        self._types[key] = np.dtype(STORAGE_TYPES[kind])
        return key


def _read_zip(path: Path) -> tuple[Any, dict[str, np.ndarray]]:
    types: dict[str, Any] = {}
    with zipfile.ZipFile(path) as archive:
        folder = archive.namelist()[0].partition("/")[0]
        content = _Unpickler(io.BytesIO(archive.read(f"{folder}/data.pkl")), types).load()
        return content, {key: np.frombuffer(archive.read(f"{folder}/data/{key}"), kind) for key, kind in types.items()}


def _read_legacy(path: Path) -> tuple[Any, dict[str, np.ndarray]]:
    """As PyTorch wrote before version 1.6: five pickles, then each storage behind its length."""
    types: dict[str, Any] = {}
    with path.open("rb") as file:
        if _Unpickler(file, types).load() != LEGACY_MAGIC:
            raise ValueError("it is a pickle, but not PyTorch's")
        _, _, content, keys = (_Unpickler(file, types).load() for _ in range(4))
        storages = {}
        for key in keys:
            (count,) = struct.unpack("<q", file.read(8))
            storages[key] = np.frombuffer(file.read(count * types[key].itemsize), types[key], count)
    return content, storages


def _read(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        head = file.read(9)
    if head[8:] == b"{":
        from safetensors.numpy import load_file

        return load_file(path)
    if not head.startswith((b"PK", b"\x80")):
        raise ValueError("it is neither kind of file")
    content, storages = (_read_zip if head.startswith(b"PK") else _read_legacy)(path)
    content = content.get("state_dict", content)
    return {name: view.of(storages[view.storage]) for name, view in content.items() if isinstance(view, _View)}


def read_tensors(path: Path) -> dict[str, np.ndarray]:
    try:
        return {name.removeprefix("module."): x for name, x in _read(path).items()}
    except Exception as error:  # a damaged pickle can raise anything
        raise InputError(
            f"{path} cannot be read as weights ({str(error)[:200] or type(error).__name__}). "
            "Give a .safetensors file, or a .pth file that holds a state dict."
        ) from None
