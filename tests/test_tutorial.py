"""The tutorial's blocks run as one script, with no warning, and its assertions hold."""

import re

import pytest
from launch import ROOT


@pytest.mark.filterwarnings("error::UserWarning")
def test_tutorial(tmp_path, monkeypatch, capsys):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text(), re.S)
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks), {})
    assert capsys.readouterr().out.startswith("600 3\n")
