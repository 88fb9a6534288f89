"""The code in the README, the manual and the notebooks runs."""

import configparser
import json
import re
import tempfile
from pathlib import Path

import pytest
from matplotlib import pyplot

import pyro_causal as pc

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("notebooks/*.ipynb")),
]
# The notebooks run at these sizes.
SMALL = {"TRIALS": 6, "SEEDS": 1, "BUDGET": 12}


@pytest.fixture(autouse=True)
def leaving_nothing_behind(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    yield
    pyplot.close("all")


def code_of(page):
    text = page.read_text(encoding="utf-8")
    if page.suffix == ".md":
        return re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    cells = ["".join(c["source"]) for c in json.loads(text)["cells"] if c["cell_type"] == "code"]
    sizes = re.compile(rf"^({'|'.join(SMALL)}) = \d+$", re.MULTILINE)
    return [sizes.sub(lambda size: f"{size[1]} = {SMALL[size[1]]}", cell) for cell in cells]


def run(page):
    names = {}
    for block in code_of(page):
        exec(compile(block, page.name, "exec"), names)
    return names


def test_the_readme_gets_the_results_that_it_states():
    best = run(ROOT / "README.md")["best"]
    assert str(best.scope) == "<Water | Heat>"
    assert best.act({"Heat": 30})["Water"] == pytest.approx(6, abs=0.4)
    assert best.value.mean == pytest.approx(20, abs=0.4)


@pytest.mark.parametrize("page", [p for p in PAGES[1:] if code_of(p)], ids=lambda page: page.name)
def test_a_page_runs(page):
    assert run(page)["pc"] is pc


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_between_pages_resolve():
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for link, anchor in re.findall(r"\]\((?!http)([\w./]*)#?([\w-]*)\)", text):
            target = page.parent / link if link else page
            assert target.exists(), f"{page.name} links to {link}"
            assert not anchor or anchor in anchors_of(target), f"{page.name}: {link}#{anchor}"


def test_the_map_of_the_code_names_every_package():
    text = (ROOT / "docs" / "development.md").read_text(encoding="utf-8")
    for marker in ROOT.glob("pyro_causal/*/**/__init__.py"):
        assert f"{marker.parent.name}/" in text


def test_every_public_name_loads_and_is_documented():
    listed = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in (pc, pc.plots, pc.methods, pc.bench):
        for name in module.__all__:
            assert getattr(module, name).__doc__
            assert f"`{name}`" in listed


def test_the_wheel_lists_every_package():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    found = {".".join(p.parent.relative_to(ROOT).parts) for p in ROOT.glob("pyro_causal/**/*.py")}
    models = {".".join(p.parent.relative_to(ROOT).parts) for p in ROOT.glob("models/**/*.py")}
    assert set(setup["options"]["packages"].split()) == found | {f"pyro_causal.{m}" for m in models}
