"""The README's picture: the top of the report of `ssem example`."""

import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

from ssem_jax.cli import main

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        main(["example", "--out", folder])
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_viewport_size({"width": 1100, "height": 800})
        page.goto((Path(folder) / "report.html").as_uri())
        bottom = page.evaluate("document.querySelector('#paths').getBoundingClientRect().bottom")
        page.set_viewport_size({"width": 1100, "height": int(bottom) + 16})
        page.screenshot(path=Path(__file__).parents[1] / "docs" / "report.png")
