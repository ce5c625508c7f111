"""A command that we print does what it says when it is pasted into this platform's shell."""

import ast
import subprocess
import sys

import pytest

from splat_ssim.support import shell


@pytest.mark.parametrize("word", ["results/run-1", "my logs", "a&b (2)", "it's", "a b\\", "é я"])
def test_a_word_arrives_as_it_was(tmp_path, word):
    (tmp_path / "echo.py").write_text("import sys; print(ascii(sys.argv[1:]))")
    command = f"{shell.quoted(sys.executable)} -S echo.py {shell.quoted(word)}"
    output = subprocess.check_output(command, shell=True, cwd=tmp_path, text=True)
    assert ast.literal_eval(output.strip()) == [word]


def test_windows_gets_double_quotes_and_only_where_needed(monkeypatch):
    monkeypatch.setattr(shell, "sys", type("sys", (), {"platform": "win32"}))
    assert shell.quoted(r"C:\runs\a-1") == r"C:\runs\a-1"
    assert shell.quoted(r"C:\my runs") == r'"C:\my runs"'
