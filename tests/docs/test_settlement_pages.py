"""The commands, programs and case file in the pages on meter files and settlement run as printed."""

import re
import shlex
import shutil

import pytest
from click.testing import CliRunner
from reference import ROOT

from negawatt.cli import main


@pytest.mark.parametrize("page", ["meter-files.md", "settlement.md", "other-markets.md"])
def test_the_examples_run(page, tmp_path, monkeypatch):
    samples = shutil.copytree(ROOT / "examples/settlement", tmp_path / "examples/settlement")
    monkeypatch.chdir(tmp_path)
    commands = []
    for language, text in re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S):
        if language == "python":
            exec(text, {})
        elif language == "toml":
            (samples / "case.toml").write_text(text)
            commands.append(["settle", str(samples / "case.toml")])
        else:
            commands += [shlex.split(line)[2:] for line in text.splitlines()]
    assert commands
    for command in commands:
        result = CliRunner().invoke(main, command)
        assert (result.exit_code, result.stderr) == (0, ""), command
