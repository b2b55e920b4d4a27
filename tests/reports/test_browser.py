"""The pages of `detect` in headless Chromium, with the network off."""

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
    cohort = write(folder / "all.tsv", rows)
    return frugal("detect", folder / "model", cohort, "-o", folder / "maps", html=True).out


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


def test_the_table_sorts(page, maps):
    def column(number):
        return page.locator(f"tbody td:nth-child({number})").all_text_contents()

    assert column(1)[0] == MARKUP
    page.get_by_role("button", name="Subject").click()
    assert column(1) == [MARKUP, "h9", "h10", "h100"]
    ranked = list(read(maps / "subjects.tsv").sort_values("percent_abnormal").participant_id)
    for expected in (ranked, ranked[::-1]):
        page.get_by_role("button", name="Flagged").click()
        assert column(1) == expected


def test_the_viewer_moves_to_a_finding_and_markup_stays_text(page, maps):
    page.get_by_role("link", name=MARKUP).click()
    position, axial = page.locator("#position:not(:empty)"), page.locator("#viewer canvas").last
    position.wait_for()
    assert page.locator("h1").text_content() == MARKUP and page.locator("img").count() == 0
    page.get_by_role("slider", name="Axial").fill("0")
    assert axial.evaluate(ORANGE) == []
    page.get_by_role("button", name="Finding 1", exact=True).click()
    peak = read(maps / "findings.tsv").query("participant_id == @MARKUP").iloc[0]
    assert (
        position.text_content()
        == f"At {peak.peak_x:.0f}, {peak.peak_y:.0f}, {peak.peak_z:.0f} mm in the scan."
    )
    # The lesion is on the subject's left, which is drawn on the left.
    assert np.mean(axial.evaluate(ORANGE)) < 0.4
    assert page.locator(".slices canvas").first.evaluate(ORANGE)
    axial.click(position={"x": 250, "y": 150})
    assert float(position.text_content().split()[1].rstrip(",")) > 0


def test_a_healthy_brain_has_nothing_coloured_as_a_finding(page, maps):
    page.get_by_role(
        "link", name=read(maps / "subjects.tsv").query("findings == 0").participant_id.iloc[0]
    ).first.click()
    page.locator("#position:not(:empty)").wait_for()
    assert page.locator(".answer p").first.text_content() == "No significant finding."
    page.get_by_role("button", name="Show").first.click()
    assert page.locator("#map").input_value() == "Flagged voxels"
    assert page.locator("#viewer canvas").last.evaluate(ORANGE) == []
