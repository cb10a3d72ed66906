"""The help of the `v2g` command is written in whole sentences."""

import re

import pytest
import typer

from agents.cli import app, main

V2G = typer.main.get_command(app)
COMMANDS = {"v2g": V2G, **V2G.commands}


def is_whole(text):
    """It begins with a capital, ends with a full stop, and has no `[default: ...]` inside."""
    return bool(re.fullmatch(r"[A-Z].*[^.]\.", text or "", re.DOTALL)) and "[default" not in text


@pytest.mark.parametrize("name", COMMANDS)
def test_every_help_text_is_whole(name):
    command = COMMANDS[name]
    texts = {name: command.help} | {option.name: option.help for option in command.params}
    assert [key for key, text in texts.items() if not is_whole(text)] == []


def test_the_list_of_commands_cuts_no_sentence_off(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    with pytest.raises(SystemExit):
        main(["--help"])
    listed = capsys.readouterr().out.partition("Commands:")[2]
    assert all(name in listed for name in V2G.commands)
    assert [line for line in listed.splitlines() if line.endswith("...")] == []


@pytest.mark.parametrize("text", [None, "a or b.", "Draw it", "Draw it [default: 1].", "Draw..."])
def test_a_fragment_is_found(text):
    assert not is_whole(text)
