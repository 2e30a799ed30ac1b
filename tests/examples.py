"""The manual's examples and what they print. `make outputs` runs this file, which writes their outputs afresh.

A block of Python, or a `sparsevl` command, is followed by a block of text that holds what it prints.
"""

import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from helpers import assert_runs_in_a_fresh_interpreter
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))

_BODY = r"(?:(?!```).*\n)*"
_EXAMPLE = re.compile(
    rf"^(?P<block>```(?:python\n(?P<code>{_BODY})|sh\nsparsevl (?P<command>fit .*)\n)```\n)"
    rf"(?:\n```text\n(?P<printed>{_BODY})```\n)?",
    re.MULTILINE,
)
_END = "<end of the example>"
_NUMBER = re.compile(r"(?<![\w\[])[-+]?\d[\d,]*(?:\.\d*)?(?:e[-+]?\d+)?")
_EFFORT = re.compile(r"[\d,]+ (iteration|round|step|effective draw|draw)s?")


def of(page):
    return list(_EXAMPLE.finditer(page.read_text(encoding="utf-8")))


def _parts(path):
    """The code of each example. A notebook's first cell only installs the package."""
    if path.suffix == ".ipynb":
        return [f"{cell.source}\n" for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"][1:]
    command = "from sparsevl_jax.cli import main\nassert main({!r}) == 0\n"
    return [one["code"] or command.format(shlex.split(one["command"])) for one in of(path)]


def code_of(path):
    """A page or a notebook as one script, which is how a release's manual is kept."""
    return "\n".join(_parts(path))


def run(page, folder):
    """What each example prints, when all of a page's run in turn in a fresh interpreter."""
    script = "".join(f"{part}print({_END!r})\n" for part in _parts(page))
    return assert_runs_in_a_fresh_interpreter(script, folder).split(f"{_END}\n")[:-1]


def agree(shown, printed):
    """The words must be the same, and the numbers as close as another machine's rounding and draws leave them."""
    texts = [_EFFORT.sub(r"some \1s", text) for text in (shown, printed)]
    words = ["".join(_NUMBER.sub("#", text).split()) for text in texts]
    numbers = [[float(one.replace(",", "")) for one in _NUMBER.findall(text)] for text in texts]
    return words[0] == words[1] and all(abs(a - b) <= 0.03 + 0.03 * abs(a) for a, b in zip(*numbers, strict=True))


def executed(path, folder):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    return notebook


def _refresh_page(page, folder):
    outputs = iter(run(page, folder))

    def with_output(example):
        lines = "".join(f"{line.rstrip()}\n" for line in next(outputs).splitlines())
        return example["block"] + (lines and f"\n```text\n{lines}```\n")

    page.write_text(_EXAMPLE.sub(with_output, page.read_text(encoding="utf-8")), encoding="utf-8")
    for picture in folder.glob("*.png"):
        shutil.copy(picture, ROOT / "docs")


def _refresh_notebook(path, folder):
    notebook = executed(path, folder)
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in [Path(name) for name in sys.argv[1:]] or [*filter(of, PAGES), *NOTEBOOKS]:
        with tempfile.TemporaryDirectory() as folder:
            (_refresh_page if path.suffix == ".md" else _refresh_notebook)(path, Path(folder))
