"""What programs may rely on. Run with a released mijax, this prints the record that later ones are held to."""

import contextlib
import inspect
import io
import json
import re

import mijax
from mijax.cli.main import run_command

COMMANDS = ("study", "status", "data", "report", "inspect", "predict", "adapt", "methods", "bench")
HIDDEN = {"study": [["--mesh"], ["--coordinator", "first:1234"]]}


def parameters(function):
    def default(value):
        return repr(value) if isinstance(value, str | int | float | None) else ""

    found = inspect.signature(function).parameters.values()
    # A keyword-only parameter may move.
    places = {p.name: "" if p.kind == p.KEYWORD_ONLY else f"{p.kind.name} {n}" for n, p in enumerate(found)}
    return [f"{p.name}={default(p.default)} {places[p.name]}".strip() for p in found]


def flags(command):
    """Those in the help, and those that it leaves out but that are still accepted."""
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        run_command([command, "--help"])
    hidden = [words[0] for words in HIDDEN.get(command, ()) if accepted(command, words)]
    return sorted({*re.findall(r"(?m)^\W*?(--[a-z][a-z-]*)", out.getvalue()), *hidden})


def accepted(command, words):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.suppress(SystemExit):
        return run_command([command, "--dry-run", "--methods", "bandpower-lda", *words]) == 0
    return False


def surface():
    found = {f"mijax {command}": flags(command) for command in COMMANDS}
    found["mijax"] = mijax.__all__
    for name in set(mijax.__all__) - {"__version__", "InputError", "RunError"}:
        value = getattr(mijax, name)
        found[name] = list(value.__all__) if inspect.ismodule(value) else parameters(value)
        for member in dir(value) if inspect.isclass(value) else ():
            if not member.startswith("_"):
                attribute = getattr(value, member)
                found[f"{name}.{member}"] = parameters(attribute) if callable(attribute) else []
    return found


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(x)}" for name, x in sorted(surface().items())) + "\n}")
