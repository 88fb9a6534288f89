"""The report in headless Chromium, from a local file."""

import base64
import shutil
from xml.etree import ElementTree

import pytest
from playwright.sync_api import sync_playwright

from tests.plots.studies import IMAGE, MARKUP, MATHS, awkward

CHROMIUM = shutil.which("chromium")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="run .ci/install-chromium")


@pytest.fixture(scope="module")
def browser():
    # Chromium's own services must not reach a network either.
    cut_off = ["--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server"]
    with (
        sync_playwright() as driver,
        driver.chromium.launch(executable_path=CHROMIUM, args=cut_off) as launched,
    ):
        yield launched


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    awkward().report(path)
    return path


def visit(browser, path, width=1200):
    # Without the page's security policy, so that the escaping alone is on trial.
    page = browser.new_page(viewport={"width": width, "height": 800}, offline=True, bypass_csp=True)
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    return page, [url for url in requests if not url.startswith("data:")]


@pytest.mark.parametrize("width", [1200, 360])
def test_it_renders_fetches_nothing_and_runs_nothing(browser, report, width):
    page, requests = visit(browser, report, width)
    assert requests == [report.as_uri()]
    assert page.evaluate("window.ran") is None
    assert page.title() == f"How to maximize {MATHS}"
    assert page.inner_text("h1").startswith(f"Measure {IMAGE}, and set Feed according to it; then")
    assert MARKUP in page.inner_text("#evidence")
    images = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(images) == page.locator("figure").count() == 8
    assert min(images) > 250
    assert page.evaluate("document.documentElement.scrollWidth") == width


def test_names_are_text_within_the_pictures(browser, report):
    addresses = visit(browser, report)[0].evaluate("[...document.images].map(image => image.src)")
    roots = [ElementTree.fromstring(base64.b64decode(a.partition(",")[2])) for a in addresses]
    texts = "".join(text for root in roots for text in root.itertext())
    assert all(part in texts for part in ("<script>", MATHS, "粘土"))


def test_unescaped_names_would_be_noticed(browser, tmp_path):
    (tmp_path / "raw.html").write_text(MARKUP + IMAGE)
    page, requests = visit(browser, tmp_path / "raw.html")
    assert page.evaluate("window.ran") == 1
    assert requests[-1] == (tmp_path / "canary.png").as_uri()
