"""The manual's search, in Chromium, on a small site that is built as the manual is."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from browser import CHROMIUM, chromium
from playwright.sync_api import expect
from sphinx.cmd.build import main as build
from support.command import ROOT

FILLER = "Commas keep the values separated.\n\n" * 80
SECTION = "## Learning rate and its schedulers and much more\n\nA learning rate sets the step.\n\n"


@pytest.mark.slow
@pytest.mark.skipif(not CHROMIUM, reason="needs chromium on the PATH")
def test_a_hit_marks_whole_words_and_opens_at_its_section(tmp_path):
    (tmp_path / "README.md").write_text(f"# Keys\n\n{FILLER}{SECTION}{FILLER}")
    site = tmp_path / "site"
    assert build(["--quiet", "--conf-dir", str(ROOT / "docs"), str(tmp_path), str(site)]) == 0
    handler = partial(SimpleHTTPRequestHandler, directory=site)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server, chromium() as browser:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        page = browser.new_page()
        page.goto(f"http://127.0.0.1:{server.server_port}/search.html?q=learning+rate")
        expect(page.locator(".search .context")).to_have_text("A learning rate sets the step.")
        page.locator(".search a").first.click()
        expect(page.locator("article h2")).to_be_in_viewport()
        marked = page.locator("article .highlighted")
        expect(marked).to_have_text(["Learning", "rate", "learning", "rate"])
        server.shutdown()
