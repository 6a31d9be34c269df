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


def search(page: Page, values: dict[str, str]) -> None:
    """Starts a search afresh, with these values under these labels."""
    shown = page.get_by_role("navigation").element_handle()
    if not page.url.endswith(("/", "#search?")):
        page.get_by_role("link", name="Events").press("Enter")
        shown.wait_for_element_state("hidden")
    for label, value in values.items():
        field = page.get_by_label(label, exact=True)
        if label in ("Trail", "Outcome"):
            field.select_option(value)
        else:
            field.fill(value)
    page.get_by_label("Where").press("Enter")
    expect(page.get_by_role("button", name="Clear")).to_be_visible()


def tour(page: Page, token: str, markup: str, shots: Path) -> None:
    expect(page.get_by_label("Access token")).to_be_focused()
    page.keyboard.type("“quoted”\n")
    expect(page.get_by_role("alert")).to_contain_text("That is not a token")
    page.get_by_label("Access token").clear()
    page.keyboard.type("not a token\n")
    expect(page.get_by_role("alert")).to_contain_text("not one that this server accepts")
    page.screenshot(path=shots / "sign-in.png")
    page.get_by_label("Access token").fill(token)
    page.keyboard.press("Enter")

    rows = page.get_by_role("list", name="Rows").get_by_role("listitem")
    search(page, {"Trail": "bankid"})
    expect(page.get_by_role("heading", name="5,000 found")).to_be_visible()
    expect(rows).to_have_count(50)
    page.screenshot(path=shots / "search.png")
    page.get_by_role("button", name="Show more").press("Enter")
    expect(rows).to_have_count(100)
    time, bars = (
        page.get_by_label("Time", exact=True),
        page.get_by_role("toolbar").get_by_role("button"),
    )
    bars.first.press("Shift+ArrowRight")
    page.keyboard.press("Enter")
    expect(time).not_to_have_value("")
    page.go_back()
    expect(time).to_have_value("")
    bars.first.drag_to(bars.nth(5))
    expect(time).not_to_have_value("")
    for words, answer in [
        ("2024-02-30", "Write a time like"),
        ("1d to 2d", "ends before it starts"),
    ]:
        time.fill(words)
        time.press("Enter")
        expect(page.get_by_role("alert")).to_contain_text(answer)
    for words, found in [("yesterday", "0 found"), ("2024-01-15", "5,000 found")]:
        time.fill(words)
        time.press("Enter")
        expect(page.get_by_role("heading", name=found, exact=True)).to_be_visible()

    search(page, {"Trail": "mule"})
    expect(rows).to_contain_text([markup])
    expect(page.get_by_role("list", name="type")).to_contain_text(markup)
    require(page.locator("main img, main script").count() == 0, "markup in a row stays text")
    with page.expect_download() as export:
        page.get_by_role("button", name="Export CSV").press("Enter")
    require(len(Path(export.value.path()).read_text().splitlines()) == 2, "the export has the row")
    rows.get_by_role("link").first.press("Enter")
    expect(page.get_by_role("heading", name=markup)).to_be_visible()
    expect(page.get_by_role("cell", name="9007199254740993")).to_be_visible()
    require(page.locator("main img, main script").count() == 0, "markup stays text")

    search(page, {"Trail": "zgw", "Subject": "11111111-1111-4111-8111-111111111111"})
    expect(page.get_by_role("heading", name="4 found")).to_be_visible()
    require("1111" not in page.url, "a plain subject stays out of the address")
    page.get_by_role("button", name="Evidence with values").press("Enter")
    with page.expect_download() as package:
        page.keyboard.type("case 41\n")
    page_of_package = zipfile.ZipFile(package.value.path()).read("index.html")
    require(b"dakkapel" in page_of_package, "the package has the values")
    rows.get_by_role("link").first.press("Enter")
    page.get_by_role("definition").get_by_role("button").press("Enter")
    expect(page.get_by_role("heading", name="Timeline of a subject")).to_be_visible()
    expect(rows).to_have_count(4)
    page.screenshot(path=shots / "timeline.png")
    rows.nth(1).get_by_role("link").first.press("Enter")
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
