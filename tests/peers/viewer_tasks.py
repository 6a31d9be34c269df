"""Does an analyst's tasks on the demo's archive: viewer_tasks.py URL TOKEN SCREENSHOT_FOLDER

Each page is checked with axe-core, in light at a desktop's width and in dark at a phone's. It
prints nothing, and fails on the first wrong answer.
"""

import os
import re
import shutil
import sys
import zipfile
from pathlib import Path

from playwright.sync_api import Browser, Locator, Page, Route, expect, sync_playwright
from viewer import QUIET, require, search

AXE = Path(os.environ["TEST_TOOLS"]) / "node/node_modules/axe-core/axe.min.js"
FAULTS = """async (options) => (await axe.run({...options, resultTypes: ["violations"]})).violations
    .filter((fault) => ["serious", "critical"].includes(fault.impact))
    .map((fault) => `${fault.id}: ${fault.nodes[0].html} ${fault.nodes[0].failureSummary}`)"""
CLERK, CITIZEN, MESSAGE = "clerk-13", "194700000000", "m739"


class Analyst:
    def __init__(self, browser: Browser, token: str, shots: Path) -> None:
        self.browser, self.token, self.shots = browser, token, shots
        self.addresses: list[str] = []
        self.errors: list[object] = []

    def open(self, url: str) -> Page:
        page = self.browser.new_page(
            viewport={"width": 1360, "height": 900}, timezone_id="Asia/Tokyo"
        )
        page.add_init_script(path=AXE)
        page.on("request", lambda request: self.addresses.append(request.url))
        page.on("framenavigated", lambda frame: self.addresses.append(frame.url))
        page.on("pageerror", lambda error: self.errors.append(error))
        page.goto(url)
        page.get_by_label("Access token").fill(self.token)
        return page

    def inspect(self, page: Page, name: str) -> None:
        expect(page.get_by_text(re.compile("^(Searching|Checking)…"))).to_have_count(0)
        page.screenshot(path=self.shots / f"{name}.png")
        faults = page.evaluate(FAULTS, {})
        page.emulate_media(color_scheme="dark")
        page.set_viewport_size({"width": 390, "height": 900})
        faults += page.evaluate(FAULTS, {})
        require(not faults, f"{name} is accessible: {faults}")
        require(page.evaluate("document.body.scrollWidth <= 390"), f"{name} fits a phone")
        page.screenshot(path=self.shots / f"{name}-phone.png")
        page.emulate_media(color_scheme="light")
        page.set_viewport_size({"width": 1360, "height": 900})


def rows(page: Page) -> Locator:
    return page.get_by_role("list", name="Rows").get_by_role("listitem")


def press(page: Page, name: str) -> None:
    page.get_by_role("button", name=name, exact=True).press("Enter")


def visit(page: Page, name: str) -> None:
    page.get_by_role("link", name=name, exact=True).press("Enter")


def found(page: Page) -> Locator:
    return page.locator(".found")


def reveal(page: Page) -> None:
    press(page, "Reveal…")
    page.keyboard.type("a check\n")
    expect(page.get_by_text("On record as: a check")).to_be_visible()


def saved(page: Page, button: str, reason: str) -> str:
    """All the text in the zip that a button gives."""
    press(page, button)
    with page.expect_download() as download:
        page.keyboard.type(f"{reason}\n")
    files = zipfile.ZipFile(download.value.path())
    return "".join(files.read(name).decode(errors="replace") for name in files.namelist())


def what_a_clerk_did(analyst: Analyst, page: Page) -> None:
    search(page, {"Actor": CLERK, "Time": "last week"})
    trails = page.get_by_role("list", name="trail")
    expect(trails).to_contain_text("demo-ebox")
    analyst.inspect(page, "clerk")
    trails.get_by_role("button", name="demo-ebox").click()
    expect(page.get_by_role("button", name="Remove trail")).to_be_visible()
    expect(rows(page).filter(has_text=f"{CLERK} read message {MESSAGE}")).to_have_count(1)
    page.go_back()
    trails.get_by_role("button", name="demo-cases").click()
    expect(page.get_by_role("button", name="Remove trail: demo-cases")).to_be_visible()
    expect(rows(page).filter(has_text="failed (403)")).to_have_count(2)

    total = page.get_by_role("heading", name=re.compile(r"\d found")).inner_text()
    press(page, "Copy link")
    link = page.get_by_label(re.compile("^Link")).input_value()
    analyst.addresses.append(link)
    other = analyst.open(link)
    other.keyboard.press("Enter")
    expect(other.get_by_role("heading", name=total, exact=True)).to_be_visible()
    expect(other.get_by_role("button", name="Remove actor: (hidden in this link)")).to_be_visible()
    other.close()


def who_read_a_message(analyst: Analyst, page: Page) -> None:
    for filters in [
        {"Resource": f"*/{MESSAGE}"},
        {"Where": f"API_CALL_DETAILS.messageId={MESSAGE}"},
    ]:
        search(page, filters)
        expect(rows(page)).to_contain_text([f"{CLERK} read message {MESSAGE}"])
        expect(page.get_by_role("heading", name="1 found", exact=True)).to_be_visible()
    time = rows(page).get_by_role("link").first
    expect(time).to_contain_text(" 02:")
    page.get_by_label("Clock").select_option("Local")
    expect(time).to_contain_text(" 11:")
    page.get_by_label("Clock").select_option("UTC")
    page.get_by_label("Related rows too").check()
    expect(page.get_by_role("heading", name="43 found")).to_be_visible()
    rows(page).get_by_role("link", name="timeline").first.press("Enter")
    expect(page.get_by_role("heading", name="Timeline of a correlation id")).to_be_visible()
    expect(rows(page)).to_have_count(43)
    expect(rows(page).last).to_contain_text("demo-cases")
    analyst.inspect(page, "timeline")


def evidence_of_a_case(analyst: Analyst, page: Page) -> None:
    # Destroying a case erases it, so the package with values is of another.
    expect(rows(page).last).to_contain_text("erased")
    rows(page).last.get_by_role("link").first.press("Enter")
    expect(page.get_by_text("Its subject is erased")).to_be_visible()
    expect(page.get_by_text("archived", exact=True)).to_have_count(0)
    search(page, {"Trail": "demo-cases"})
    rows(page).get_by_role("link").first.press("Enter")
    expect(page.get_by_text("archived", exact=True)).to_be_visible()
    analyst.inspect(page, "event")
    page.get_by_role("definition").get_by_role("button").press("Enter")
    expect(rows(page)).to_have_count(2)
    package = saved(page, "Evidence with values", "an appeal")
    require(len(set(re.findall(r"CASE-\w{4}", package))) == 1, "the package has that one case")


def failures_by_type_per_day(analyst: Analyst, page: Page) -> None:
    search(page, {"Trail": "demo-cases", "Outcome": "Failed"})
    page.get_by_label("Count by").fill("type")
    page.get_by_label("Per", exact=True).select_option("day")
    press(page, "Count")
    expect(page.get_by_role("columnheader")).to_have_text(["type", "day", "count"])
    counts = page.get_by_role("cell").get_by_role("button")
    numbers = [int(text) for text in counts.all_inner_texts()]
    expect(page.get_by_role("heading", name=f"{sum(numbers)} found", exact=True)).to_be_visible()
    analyst.inspect(page, "counts")
    counts.first.press("Enter")
    expect(rows(page)).to_contain_text(["failed"] * numbers[0])
    expect(rows(page)).to_have_count(numbers[0])


def a_citizens_data(analyst: Analyst, page: Page) -> None:
    search(page, {"Trail": "demo", "Subject": CITIZEN})
    expect(rows(page).first).to_be_visible()
    expect(rows(page).filter(has_text=CITIZEN)).to_have_count(0)
    press(page, "Reveal…")
    analyst.inspect(page, "reason")
    page.keyboard.type("her complaint\n")
    rows(page).get_by_role("button", name=CITIZEN).first.press("Enter")
    expect(page.get_by_text("her complaint")).to_have_count(0)

    visit(page, "A person's data")
    expect(page.get_by_role("heading", name="A person's data")).to_be_visible()
    page.get_by_label("Subject").fill(CITIZEN)
    require(MESSAGE in saved(page, "Access request…", "her request"), "her report has her messages")
    analyst.inspect(page, "person")
    press(page, "Who opened this data")
    expect(rows(page).first).to_contain_text("opened sealed values")
    press(page, "Reveal…")
    page.keyboard.type("she asks who looked\n")
    for reason in ["her complaint", "her request"]:
        expect(rows(page).filter(has_text=reason).first).to_be_visible()
    expect(rows(page).filter(has_text="an appeal")).to_have_count(0)


def watching(page: Page) -> None:
    press(page, "Remove type: reveal")
    expect(page.get_by_role("button", name="Remove type")).to_have_count(0)
    press(page, "Live")
    expect(page.get_by_role("status")).to_contain_text("Watching")


def other_pages(analyst: Analyst, page: Page) -> None:
    visit(page, "Rejections")
    expect(page.get_by_role("cell", name="data.rp")).to_be_visible()
    analyst.inspect(page, "rejections")
    press(page, "Show 1")
    expect(rows(page)).to_contain_text(["A message was rejected"])
    visit(page, "Holds and erasures")
    expect(page.get_by_text("No hold was found in the trails that you may read.")).to_be_visible()
    expect(rows(page)).to_contain_text(["erased the data of"])
    expect(rows(page).get_by_role("link", name="timeline")).to_have_count(0)
    analyst.inspect(page, "holds")
    visit(page, "Integrity")
    expect(page.get_by_role("heading", name="Anchors")).to_be_visible()
    expect(page.get_by_role("region", name="demo-ebox")).to_contain_text("intact")
    expect(page.get_by_role("list", name="Trails")).to_contain_text("demo-ebox intact")
    expect(page.get_by_role("main")).not_to_contain_text("`")
    analyst.inspect(page, "integrity")


def sealed_fields(page: Page) -> None:
    search(page, {"Trail": "demo", "Where": "data.user.name=Test Person 19"})
    expect(found(page)).to_have_text("0 found")
    reveal(page)
    expect(rows(page).first).to_be_visible()
    expect(found(page)).to_contain_text(f"{rows(page).count()} found")
    page.get_by_label("Count by").fill("data.user.name")
    press(page, "Count")
    expect(page.get_by_role("button", name="Show rows")).to_be_visible()
    reveal(page)
    expect(page.get_by_role("cell", name="Test Person 19")).to_be_visible()
    expect(found(page)).not_to_have_text("0 found")


def pseudonyms(page: Page) -> None:
    search(page, {"Trail": "demo-cases"})
    expect(page.get_by_role("list", name="action")).to_contain_text("create")
    page.get_by_role("list", name="actor").get_by_role("button").first.press("Enter")
    expect(page.get_by_text("A pseudonym finds a person in one trail only")).to_be_visible()


def incomplete_answers(page: Page) -> None:
    """The server's answers are changed into those that it gives with Kafka."""

    def behind(route: Route) -> None:
        route.fulfill(body="", headers={"sealtrail-incomplete": "unarchived"})

    def burst(route: Route) -> None:
        unseen = {"damaged": 0, "damage": [], "behind": False, "notes": []}
        route.fulfill(json=unseen | {"events": [{}] * 100, "bookmark": "b", "more": True})

    search(page, {"Trail": "demo-ebox"})
    expect(found(page)).to_contain_text("found")
    before = found(page).inner_text()
    page.route("**/v1/export", behind)
    press(page, "Export CSV")
    expect(page.get_by_role("alert")).to_contain_text("may lack the latest events")
    page.route("**/v1/follow", burst)
    press(page, "Live")
    expect(found(page)).to_contain_text("At least")
    expect(rows(page)).to_have_count(50)
    press(page, "Live")
    expect(found(page)).to_have_text(before)


def limited_rights(page: Page) -> None:
    """The viewer is told of fewer rights than the token has."""

    def grant(reveals: dict[str, bool]) -> None:
        trails = [{"name": name, "reveal": may} for name, may in reveals.items()]
        me = {"name": "limited", "accessTrail": "sealtrail-access", "trails": trails}
        page.route("**/v1/me", lambda route: route.fulfill(json=me))
        page.goto(page.url.split("#")[0])

    grant({"demo": False, "demo-cases": True})
    reveal(page)
    expect(page.get_by_text("Only rows of demo-cases are shown.")).to_be_visible()
    expect(rows(page).filter(has_not_text="demo-cases")).to_have_count(0)

    grant({"sealtrail-access": False})
    rows(page).get_by_role("link", name="timeline").first.press("Enter")
    expect(page.get_by_role("heading", name="Timeline of a correlation id")).to_be_visible()
    expect(rows(page).first).to_contain_text("sealtrail-access")
    visit(page, "Rejections")
    expect(page.get_by_text("No rejected message was found")).to_be_visible()


def main() -> None:
    url, token, shots = sys.argv[1:]
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        analyst = Analyst(browser, token, Path(shots))
        page = analyst.open(url)
        analyst.inspect(page, "sign-in")
        page.keyboard.press("Enter")
        what_a_clerk_did(analyst, page)
        who_read_a_message(analyst, page)
        evidence_of_a_case(analyst, page)
        failures_by_type_per_day(analyst, page)
        a_citizens_data(analyst, page)
        watching(page)
        other_pages(analyst, page)
        sealed_fields(page)
        pseudonyms(page)
        incomplete_answers(page)
        limited_rights(page)
        plain = [it for it in analyst.addresses if re.search(rf"{CLERK}|{CITIZEN}|{MESSAGE}\b", it)]
        require(not plain, f"no address has a plain value: {plain}")
        require(not analyst.errors, f"no script fails: {analyst.errors}")


if __name__ == "__main__":
    main()
