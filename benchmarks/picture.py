"""The manual's pictures, from the commands and the code of its two walk-throughs."""

import re
import shlex
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

from playwright.sync_api import Page, sync_playwright

from ssem_jax.cli import main

DOCS = Path(__file__).parents[1] / "docs"
PICTURES = DOCS / "pictures"
WIDTH, MARGIN = 1100, 16


def blocks(page: str, language: str) -> list[str]:
    return re.findall(rf"^```{language}\n(.*?)^```", (DOCS / page).read_text(), re.DOTALL | re.MULTILINE)


def photograph(page: Page, report: str, name: str, first: str, last: str) -> None:
    """From the top of the element `first` to the bottom of `last`."""
    page.goto(Path(report).resolve().as_uri())
    start, end = (page.locator(selector).first.bounding_box() for selector in (first, last))
    top = max(start["y"] - MARGIN, 0)
    clip = {"x": 0, "y": top, "width": WIDTH, "height": end["y"] + end["height"] + MARGIN - top}
    page.screenshot(path=PICTURES / name, clip=clip, full_page=True)


def for_analysts() -> None:
    for command in blocks("analyst.md", "sh"):
        main(shlex.split(command)[1:])
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_viewport_size({"width": WIDTH, "height": 800})
        others = "h2:text('Other choices')"
        photograph(page, "out/report.html", "report.png", "body", "#paths")
        photograph(page, "out/report.html", "choices_table.png", others, f"{others} ~ * table, {others} ~ table")
        photograph(page, "changed/report.html", "changed.png", "body", "#timelines")


def for_researchers() -> None:
    exec("\n".join(blocks("researcher.md", "python")), {})
    for picture in Path().glob("*.png"):
        shutil.copy(picture, PICTURES)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for_analysts()
        for_researchers()
