"""The examples in the README and the docs run as written, and their links lead somewhere."""

import importlib.util
import re
import shlex
import subprocess
import sys
import types
from pathlib import Path

import pytest
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:<!-- (\w+) ([\w.]+) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


def text(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in text(p)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "example", module := types.ModuleType("example"))
    ran = 0
    for mark, name, language, code in BLOCK.findall(text(page)):
        if mark == "file":
            Path(name).write_text(code, encoding="utf-8")
        elif mark == "not" or (mark == "needs" and not importlib.util.find_spec(name)):
            continue
        elif language == "python":
            exec(compile(code, page.name, "exec"), vars(module))
            ran += 1
        else:
            for command in re.findall(
                r"^clustered-mdp (.*)", code.replace("\\\n", " "), re.MULTILINE
            ):
                arguments = [sys.executable, "-m", "agents.cli", *shlex.split(command)]
                done = subprocess.run(arguments, capture_output=True, text=True)
                assert (done.returncode, done.stderr) == (0, "")
                assert "FAILED" not in done.stdout
    assert ran


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
