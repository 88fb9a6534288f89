"""Sphinx's settings for `make docs`.

The site mirrors the checkout, so the links that work there work in it. What only the site needs
is added to the pages as they are read.
"""

import json
import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

import pyro_causal

ROOT = Path(__file__).resolve().parents[1]
LINK = re.compile(r"\[([^\]]+)\]\(([\w./-]+)\)")

project = html_title = "pyro-causal"
release = pyro_causal.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "notebooks/*.ipynb"]
source_suffix = {".md": "markdown", ".ipynb": "markdown"}
myst_heading_anchors = 6
# Docstrings put code between single backticks, as Markdown does.
default_role = "code"
smartquotes = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
python_maximum_signature_line_length = 80
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_copy_source = html_show_copyright = False


def contents(readme: str) -> str:
    """Every page: those of the README's table in its order, then any others."""
    listed = re.findall(r"^\| \[.+?\]\((docs/[\w-]+)\.md\)", readme, re.MULTILINE)
    found = sorted(f"docs/{page.stem}" for page in ROOT.glob("docs/*.md"))
    sections = {"Manual": dict.fromkeys(listed + found), "Notebooks": ["notebooks/*"]}
    return "".join(
        "\n".join(["\n```{toctree}", ":hidden:", ":glob:", f":caption: {title}", *pages, "```\n"])
        for title, pages in sections.items()
    )


def signatures() -> str:
    """Every name in the `__all__` of the package and of its public subpackages."""
    text = ""
    for name in ("pyro_causal", "pyro_causal.methods", "pyro_causal.plots", "pyro_causal.bench"):
        # An inherited member is shown unless it comes from one of these.
        options = ":members:\n   :inherited-members: object, BaseException, tuple, Mapping"
        text += f"\n## {name}\n\n```{{eval-rst}}\n.. automodule:: {name}\n   {options}\n```\n"
    return text


def as_markdown(notebook: str) -> str:
    cells = [(cell["cell_type"], "".join(cell["source"])) for cell in json.loads(notebook)["cells"]]
    return "\n\n".join(
        f"```python\n{text}\n```" if kind == "code" else text for kind, text in cells
    )


def with_folders_listed(text: str, page: Path) -> str:
    """A site cannot show a folder, so a link to one becomes links to its files."""

    def listed(link: re.Match[str]) -> str:
        folder = page.parent / link[2]
        if not folder.is_dir():
            return link[0]
        names = sorted(path.name for path in folder.iterdir() if path.is_file())
        return f"{link[1]} ({', '.join(f'[{name}]({link[2]}/{name})' for name in names)})"

    return LINK.sub(listed, text)


def prepare(app: Sphinx, name: str, source: list[str]) -> None:
    page, text = Path(app.env.doc2path(name)), source[0]
    if page.suffix == ".ipynb":
        text = as_markdown(text) + f"\n\n{{download}}`Download this notebook <{page.name}>`\n"
    elif name == root_doc:
        text += contents(text)
    elif name == "docs/api":
        text += signatures()
    source[0] = with_folders_listed(text, page)


def write_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", prepare)
    app.connect("build-finished", write_index)
