"""A command's `--help`, from the fields of its dataclass and their docstrings."""

import ast
import dataclasses
import inspect
import itertools
import shutil
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mijax.fields import flag_name

FLAG_COLUMN, WIDEST = 24, 120
TITLES = {
    "": "Options",
    "study": "More on what is trained. A flag with … takes several values, and most are swept",
    "commanding": "Windows and commands",
    "reading": "Reading files, where they cannot tell",
    "compute": "Where it runs",
}


@dataclass(frozen=True)
class Entry:
    group: str
    name: str
    usage: str
    text: str


def _docstrings(kind: type) -> dict[str, str]:
    """Python keeps no docstring of a field, so they are read from the source."""
    (definition,) = ast.parse(inspect.getsource(kind)).body
    assert isinstance(definition, ast.ClassDef)
    return {
        ast.unparse(field.target): " ".join(ast.literal_eval(after.value).split())
        for field, after in itertools.pairwise(definition.body)
        if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr)
    }


def _entries(kind: Any, group: str = "") -> Iterator[Entry]:
    texts = _docstrings(kind)
    for field in dataclasses.fields(kind):
        annotation = str(field.type)
        if dataclasses.is_dataclass(field.type):
            yield from _entries(field.type, field.name)
        elif not (field.metadata.get("hidden") or "Suppress" in annotation):
            value = "" if field.type is bool else " X…" if annotation.startswith("tuple") else " X"
            usage = field.name.upper() if "Positional" in annotation else flag_name(field.name) + value
            shown = field.default not in (None, (), dataclasses.MISSING) and field.type is not bool
            yield Entry(group, field.name, usage, texts[field.name] + (f" Default: {field.default}." if shown else ""))


def command_help(name: str, command: Any) -> str:
    """A command may have `EXAMPLES`, and names in `COMMON` that are shown before all others."""
    entries, common = {entry.name: entry for entry in _entries(command)}, getattr(command, "COMMON", ())
    width = max(min(shutil.get_terminal_size((WIDEST, 0)).columns, WIDEST), 2 * FLAG_COLUMN)
    arguments = [entry.usage for entry in entries.values() if not entry.usage.startswith("--")]
    optional = {field.name.upper() for field in dataclasses.fields(command) if field.default in (None, ())}
    usage = " ".join(["usage: mijax", name, *(f"[{x}]" if x in optional else x for x in arguments), "[OPTIONS]"])
    parts = [usage, textwrap.fill(command.__doc__, width)]
    if examples := getattr(command, "EXAMPLES", ()):
        parts.append("\n  ".join(["Examples:", *examples]))
    sections = {"Most studies need only these": [entries.pop(own) for own in common]}
    sections |= {title: [x for x in entries.values() if x.group == group] for group, title in TITLES.items()}
    for title, members in sections.items():
        lines = (
            textwrap.fill(
                entry.text,
                width,
                initial_indent=f"  {entry.usage} ".ljust(FLAG_COLUMN),
                subsequent_indent=" " * FLAG_COLUMN,
                break_on_hyphens=False,
            )
            for entry in members
        )
        parts += ["\n".join([f"{title}:", *lines])] if members else []
    return "\n\n".join(parts)
