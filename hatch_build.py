"""Stamps a package that is built from a clone with its commit, which reports then name."""

import runpy
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CommitStamp(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        own = runpy.run_path(str(Path(self.root, "mijax", "version.py")))
        # An editable install asks git when it runs, and a source archive has been stamped already.
        if version != "editable" and not own["STAMP"].exists() and (commit := own["commit"]()):
            self._scratch = tempfile.TemporaryDirectory()
            (stamp := Path(self._scratch.name, own["STAMP"].name)).write_text(commit)
            build_data["force_include"][str(stamp)] = f"mijax/{stamp.name}"
