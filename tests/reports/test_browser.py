"""The pages of `detect` in headless Chromium, with the network off."""

import re
import shutil

import numpy as np
import pytest

from tests.cohorts import make_cohort, read, write

MARKUP = "<img src=x onerror=alert(1)></script> #1%"
ORANGE = """canvas => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height), xs = [];
    for (let i = 0; i < data.length; i += 4) if (data[i] > data[i + 2] + 50) xs.push(i / 4 % canvas.width);
    return xs.map((x) => x / canvas.width);
}"""


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if program is None:
        pytest.skip("Chromium is not on the path")
    api = pytest.importorskip("playwright.sync_api", reason="Playwright, of the dev extra, is not installed")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture(scope="module")
def maps(browser, frugal, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    frugal(
        "fit-reference", make_cohort(folder, "c", 24), "--spatial", "--components", 2, "-o", folder / "model"
    )
    rows = read(make_cohort(folder, "h", 3)).assign(participant_id=["h10", "h9", "h100"])
    rows.loc[3] = read(make_cohort(folder, "p", 1, lesion=True)).assign(participant_id=MARKUP).iloc[0]
    rows.loc[4] = rows.loc[0].replace({"h10": "lost", rows.t1w[0]: "absent.nii.gz"})
    cohort = write(folder / "all.tsv", rows)
    return frugal("detect", folder / "model", cohort, "-o", folder / "maps", html=True, code=1).out


@pytest.fixture
def page(browser, maps):
    context, faults = browser.new_context(offline=True, viewport={"width": 390, "height": 800}), []
    page = context.new_page()
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on(
        "request", lambda request: request.url.startswith(("file:", "data:")) or faults.append(request.url)
    )
    page.goto((maps / "report.html").as_uri())
    yield page
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    context.close()
    assert faults == []


def open_subject(page, name):
    page.get_by_role("link", name=name, exact=True).first.click()
    position = page.locator("#position:not(:empty)")
    position.wait_for()
    return position, page.locator("#viewer canvas").last


def test_a_failed_subject_is_named_before_the_answer(page):
    failure = page.locator(".failures li")
    assert failure.is_visible() and re.match("lost: .*absent.nii.gz", failure.text_content())
    assert failure.bounding_box()["y"] < page.locator(".answer").bounding_box()["y"] < 800


def test_the_table_sorts_and_stays_sorted(page, maps):
    def names():
        return page.locator(".sortable td:first-child").all_text_contents()

    assert names()[0] == MARKUP
    page.get_by_role("button", name="Subject").click()
    assert names() == [MARKUP, "h9", "h10", "h100"]
    p = read(maps / "subjects.tsv").set_index("participant_id").focal_p
    page.get_by_role("button", name="Smallest p").click()
    assert p[names()].is_monotonic_increasing
    page.get_by_role("button", name="Smallest p").click()
    assert p[before := names()].is_monotonic_decreasing
    open_subject(page, "h9")
    page.go_back()
    assert names() == before
    page.locator(".sortable").evaluate("table => { table.parentElement.scrollLeft = 999; }")
    assert page.locator(".sortable td").first.bounding_box()["x"] >= 0


def test_the_viewer_moves_to_a_finding_and_markup_stays_text(page, maps):
    position, axial = open_subject(page, MARKUP)
    assert page.locator("h1").text_content() == MARKUP and page.locator("img[onerror]").count() == 0
    page.get_by_role("slider", name="Axial").fill("0")
    assert axial.evaluate(ORANGE) == []
    page.get_by_role("button", name="Lesion 1", exact=True).click()
    peak = read(maps / "findings.tsv").query("participant_id == @MARKUP").iloc[0]
    assert (
        position.text_content()
        == f"At {peak.peak_x:.0f}, {peak.peak_y:.0f}, {peak.peak_z:.0f} mm in the scan."
    )
    # The lesion is on the subject's left, which is drawn on the left.
    assert np.mean(axial.evaluate(ORANGE)) < 0.4
    axial.click(position={"x": 250, "y": 150})
    assert float(position.text_content().split()[1].rstrip(",")) > 0
    page.locator("#map").select_option("None")
    page.get_by_role("button", name="Lesion 1", exact=True).click()
    assert axial.evaluate(ORANGE) == []


def test_keys_and_the_wheel_move_through_the_slices_and_not_the_page(page):
    _, axial = open_subject(page, MARKUP)
    axial.click()
    slider, scrolled = page.get_by_role("slider", name="Axial"), page.evaluate("scrollY")
    start = int(slider.input_value())
    for _ in range(2):
        page.keyboard.press("ArrowDown")
    assert int(slider.input_value()) == start - 2
    page.mouse.wheel(0, -100)
    page.wait_for_function(f"document.querySelectorAll('#viewer input')[2].value == {start - 1}")
    assert page.evaluate("scrollY") == scrolled


def test_a_page_with_no_finding_is_no_all_clear(page, maps):
    healthy = read(maps / "subjects.tsv").query("findings == 0").participant_id.iloc[0]
    position, axial = open_subject(page, healthy)
    headline, caution, *_, examined = page.locator(".answer p").all_text_contents()
    assert headline == "No lesion was found." and "often missed" in caution
    assert examined.startswith("100% of the brain was examined, with T1w, FA and MD.")
    before = position.text_content()
    page.get_by_role("button", name="most like a lesion").click()
    assert position.text_content() != before and axial.evaluate(ORANGE) == []


def test_print_keeps_every_column_picture_and_side(page):
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 700, "height": 1000})
    assert page.locator(".sortable").bounding_box()["width"] <= 700
    open_subject(page, MARKUP)
    assert page.locator("#viewer").evaluate("box => getComputedStyle(box).printColorAdjust") == "exact"
    # The viewer's three slices, and the lesion's own picture.
    assert page.pdf(format="A4").count(b"/Subtype /Image") >= 4
    page.emulate_media(media="screen")
    page.set_viewport_size({"width": 390, "height": 800})
