import ast
import functools
import graphlib
import sys
from pathlib import Path

import pytest
from studies import spawn

import mijax
from mijax.reading.formats import READERS

PACKAGE = Path(mijax.__file__).parent
LAYERS = ["trials", "reading", "features", "ops", "models", "engine", "settings", "methods", "planning", "training"]
LAYERS += ["storage", "running", "decoding", "live", "analysis", "bench", "api", "cli"]
SLOW = {"numpy", "scipy", "pandas", "matplotlib", "jax", "flax", "optax", "orbax", "mne", "mne_bids", "moabb"}
SLOW |= {"h5py", "pymatreader", "pooch", "pyxdf", "safetensors", "rich", "jinja2", "submitit", "huggingface_hub"}
SLOW |= {"tensorstore", "mne_lsl"}
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (name.name for name in node.names)
        elif isinstance(node, ast.ImportFrom):
            inner = [f"{node.module}.{name.name}" for name in node.names]
            yield from (name if name in MODULES or node.module == "scipy" else node.module for name in inner)


@functools.cache
def imports(module, where="anywhere"):
    tree = ast.parse(MODULES[module].read_text())
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    nodes = {"anywhere": ast.walk(tree), "top": tree.body, "functions": (n for f in functions for n in ast.walk(f))}
    return set(imported(nodes[where]))


@functools.cache
def slow_libraries(module):
    """Those that importing it loads. SciPy's parts load one by one."""
    if module in MODULES:
        return set().union(*map(slow_libraries, imports(module, "top")))
    library = module.split(".")[0]
    return {".".join(module.split(".")[:2]) if library == "scipy" else library} if library in SLOW else set()


def test_imports_run_one_way():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    for module in MODULES.keys() - {"mijax", "mijax.__main__", "mijax.layers"}:
        layer = module.split(".")[1]
        above = LAYERS[LAYERS.index(layer) + 1 :] if layer in LAYERS else LAYERS
        forbidden = [f"mijax.{name}" for name in above] + ["jax"] * (layer in ("trials", "reading"))
        assert not [name for name in imports(module) if name.startswith(tuple(forbidden))], module


def test_no_file_imports_itself_in_a_circle():
    graph = {module: imports(module) & MODULES.keys() for module in MODULES}
    graph["mijax.reading.formats"] |= {f"mijax.reading.{name}" for name in READERS.values()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES) > 100


def test_an_import_inside_a_function_keeps_a_slow_library_out():
    pairs = [(module, name) for module in MODULES for name in imports(module, "functions")]
    assert pairs and not [(module, name) for module, name in pairs if slow_libraries(name) <= slow_libraries(module)]


def test_the_tests_mirror_the_package():
    folders = {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}
    assert folders - {"peers", "gpu"} == set(LAYERS)


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import mijax, mijax.cli.main", ("numpy", "jax")),
        ("import mijax; mijax.run, mijax.load, mijax.Study", ("jax", "mne")),
        ("import mijax.running.worker", ("flax", "optax", "orbax", "mne")),
    ],
)
def test_importing_is_light_and_changes_nothing(code, absent):
    check = f"import os, sys; before = dict(os.environ); {code}; "
    check += f"print(before == os.environ, set({absent}) & set(sys.modules))"
    assert spawn("-c", check, program=[sys.executable]).communicate() == ("True set()\n", "")


def test_every_public_name_resolves():
    assert all(getattr(mijax, name) is not None for name in mijax.__all__)
