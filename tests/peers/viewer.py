"""Drives the viewer in Chromium, mostly by keyboard: viewer.py URL TOKEN MARKUP SCREENSHOT_FOLDER

It prints nothing, and fails on the first thing that is not as a user would expect.
"""

import shutil
import sys
import zipfile
from pathlib import Path

from playwright.sync_api import Page, expect, sync_playwright

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


def require(holds: bool, what: str) -> None:
    if not holds:
        sys.exit(f"does not hold: {what}")


def search(page: Page, **values: str) -> None:
    page.get_by_role("link", name="Events").press("Enter")
    page.get_by_role("button", name="Clear").press("Enter")
    page.get_by_label("Trail").select_option(values.pop("Trail"))
    for label, value in values.items():
        page.get_by_label(label, exact=True).fill(value)
    page.get_by_label("Type", exact=True).press("Enter")


def tour(page: Page, token: str, markup: str, shots: Path) -> None:
    expect(page.get_by_label("Access token")).to_be_focused()
    page.keyboard.type("not a token\n")
    expect(page.get_by_role("alert")).to_be_visible()
    page.screenshot(path=shots / "sign-in.png")
    page.get_by_label("Access token").fill(token)
    page.keyboard.press("Enter")

    search(page, Trail="bankid")
    expect(page.get_by_role("heading", name="5,000 found")).to_be_visible()
    expect(page.locator("tbody tr")).to_have_count(50)
    page.screenshot(path=shots / "search.png")
    page.get_by_role("button", name="Show more").press("Enter")
    expect(page.locator("tbody tr")).to_have_count(100)
    page.locator(".bars button").first.press("ArrowRight")
    page.keyboard.press("Enter")
    expect(page.get_by_label("From", exact=True)).not_to_have_value("")

    search(page, Trail="mule")
    expect(page.get_by_role("cell", name=markup, exact=True).first).to_be_visible()
    with page.expect_download() as export:
        page.get_by_role("button", name="Export CSV").press("Enter")
    require(len(Path(export.value.path()).read_text().splitlines()) == 2, "the export has the row")
    page.locator("tbody a").first.press("Enter")
    expect(page.get_by_role("heading", name=markup)).to_be_visible()
    expect(page.get_by_role("cell", name="9007199254740993")).to_be_visible()
    require(page.locator("main img, main script").count() == 0, "markup stays text")

    search(page, Trail="zgw", Subject="11111111-1111-4111-8111-111111111111")
    expect(page.get_by_role("heading", name="4 found")).to_be_visible()
    require("1111" not in page.url, "a plain subject stays out of the address")
    page.get_by_role("button", name="Evidence with values").press("Enter")
    with page.expect_download() as package:
        page.keyboard.type("case 41\n")
    page_of_package = zipfile.ZipFile(package.value.path()).read("index.html")
    require(b"dakkapel" in page_of_package, "the package has the values")
    page.locator("tbody tr").first.get_by_role("link").last.press("Enter")
    expect(page.get_by_role("listitem")).to_have_count(4)
    page.screenshot(path=shots / "timeline.png")
    page.get_by_role("listitem").nth(1).get_by_role("link").press("Enter")
    expect(page.get_by_text("sealed", exact=True)).to_be_visible()
    with page.expect_download() as proof:
        page.get_by_role("button", name="Download proof").press("Enter")
    require(Path(proof.value.path()).read_text().startswith("c2sp.org/"), "a proof comes")
    page.get_by_role("button", name="Reveal…").press("Enter")
    page.keyboard.type("complaint 17")
    page.screenshot(path=shots / "reason.png")
    page.keyboard.press("Enter")
    expect(page.locator("del")).to_contain_text("dakkapel")
    expect(page.locator("ins")).to_contain_text("uitbouw")
    page.screenshot(path=shots / "event.png")

    page.get_by_role("link", name="Integrity").press("Enter")
    expect(page.get_by_role("region", name="zgw").get_by_text("intact").first).to_be_visible()
    expect(page.get_by_role("region", name="bankid")).to_contain_text("5,000")
    page.screenshot(path=shots / "integrity.png")
    page.get_by_role("button", name="Sign out").press("Enter")
    page.reload()
    expect(page.get_by_label("Access token")).to_be_visible()


def main() -> None:
    url, token, markup, shots = sys.argv[1:]
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = browser.new_page(viewport={"width": 1280, "height": 760})
        errors: list[object] = []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("dialog", lambda dialog: errors.append(dialog.message))
        page.goto(url)
        tour(page, token, markup, Path(shots))
        require(not errors, f"no script fails or runs: {errors}")


if __name__ == "__main__":
    main()
