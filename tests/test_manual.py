"""The manual's commands and snippets work as printed, and its links lead somewhere.

A page's fenced blocks run in order, in an empty folder. A `toml` or `python` block whose first line is a comment with
a file's name is saved under that name. Lines that only set up or test are left to tests/scripts.
"""

import re
import shlex
import subprocess

import pytest

from parmfmfe.cli.arguments import COMMANDS, parse_arguments
from parmfmfe.parallel.launch import backend, petsc_fault
from tests.support.launch import ROOT, finish, require_petsc, run_python, start_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
SET_UP = re.compile(r"(sudo |apt|git |cd |\. |source |docker |run/test|\.ci/run|pytest|(python3? -m )?(pip|venv) )")
PROGRAMS = {"parmfmfe": ["-m", "parmfmfe"], "run/solve": ["-m", "parmfmfe"], "python": [], "python3": []}
MOST_RANKS = 3


def run_command(words, folder):
    ranks = 1
    if words[0] in ("mpirun", "run/solve") and words[1:2] == ["-n"]:
        ranks, words = min(int(words[2]), MOST_RANKS), words[3:] if words[0] == "mpirun" else [words[0], *words[3:]]
    if words[0] in PROGRAMS:
        return finish(start_python(*PROGRAMS[words[0]], *words[1:], ranks=ranks, cwd=folder))
    return subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=60)


def run_page(text, folder):
    """Yield each finished command or script. A script is all of the page's snippets up to there."""
    blocks = [(kind, code) for kind, code in BLOCK.findall(text) if kind in ("sh", "python", "toml")]
    script = ""
    for number, (kind, code) in enumerate(blocks):
        if name := re.match(r"# ([\w-]+\.(toml|py))\n", code):
            (folder / name[1]).write_text(code)
        if kind == "python":
            script += code
            if "mpi4py" in code:
                require_petsc()
            if next((later for later, _ in blocks[number + 1 :] if later != "toml"), None) != "python":
                yield run_python(script, cwd=folder)
        elif kind == "sh":
            for line in re.split(r"\n|&&", code.replace("\\\n", " ")):
                if (words := shlex.split(line, comments=True)) and not SET_UP.match(line.strip()):
                    yield run_command(words, folder)


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md", "docs/python.md", "docs/gradients.md"])
def test_page_works_as_printed(page, tmp_path):
    if backend() == "embedded" and not petsc_fault():
        pytest.skip("the manual is run once, with the other backend")
    text, count = (ROOT / page).read_text(), 0
    for finished in run_page(text, tmp_path):
        assert finished.returncode == 0, f"{finished.args}\n{finished.stderr}"
        count += 1
    assert count
    for picture in re.findall(r"`(results/[\w/]+\.png)`", text):
        assert (tmp_path / picture).is_file()


def test_a_wrong_command_or_snippet_is_noticed(tmp_path):
    page = "```sh\ngit clone nowhere\nparmfmfe --wrong\n```\n```python\na = 3\n```\n```python\nexit(a)\n```\n"
    assert [finished.returncode for finished in run_page(page, tmp_path)] == [2, 3]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text()))
    for link in re.findall(r'(?:\]\(|\bsrc=")(?!\w+:)([^)"\s]+)', prose):
        name, _, anchor = link.partition("#")
        target = (page.parent / name).resolve() if name else page
        assert target.exists() and target.is_relative_to(ROOT.resolve()), link
        assert not anchor or anchor in anchors(target), link


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_the_reference_has_every_command_and_option(command, capsys):
    with pytest.raises(SystemExit):
        parse_arguments([*command.split(), "--help"])
    options = set(re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.MULTILINE))
    reference = (ROOT / "docs/commands.md").read_text()
    assert f"parmfmfe {command}" in reference
    assert {option for option in options if f"`{option}" not in reference} == set()
