import re

import pytest
from studies import command

from mijax.cli.main import COMMANDS


@pytest.mark.parametrize("name", COMMANDS)
def test_a_commands_help_states_no_empty_default(name, capsys):
    assert command(name, "--help") == 0
    text = capsys.readouterr().out
    assert text.startswith(f"usage: mijax {name}") and "None" not in text


def test_the_help_of_study_leads_with_an_example_and_the_common_flags(capsys):
    assert command("study", "-h") == 0
    text = capsys.readouterr().out
    flags = re.findall(r"(?m)^  (--[a-z-]+)", text)
    assert flags[:3] == ["--data", "--out", "--methods"] and {"--model", "--dry-run"} <= set(flags[:12])
    assert "--slurm" in flags and not {"--mesh", "--coordinator"} & set(flags)
    example = re.search(r"(?m)^  mijax (study --data .*)", text)[1].replace("--data recordings/", "--dry-run")
    assert command(*example.split()) == 0
