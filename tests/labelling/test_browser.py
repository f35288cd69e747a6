"""The labelling page in a real Chromium, by keyboard."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright

import lets_torch as lets
from tests.serving import serving

pytestmark = pytest.mark.slow
BROWSERS = ("chromium", "chromium-browser", "google-chrome")
CLASSES = ["dark", "<b>light</b>"]
BRIGHTNESS = """image => {
    const context = new OffscreenCanvas(1, 1).getContext("2d");
    context.drawImage(image, 0, 0);
    return context.getImageData(0, 0, 1, 1).data[0];
}"""


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if program is None:
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up("The labelling page is not tested in a browser: install Chromium (apt-get install chromium).")
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def tabs(browser):
    """Opens a tab at an address. No script may fail, and nothing may be asked of another host."""
    faults, addresses = [], []
    with browser.new_context(viewport={"width": 800, "height": 600}) as context:
        context.on("weberror", lambda fault: faults.append(fault.error))
        context.on("request", lambda request: addresses.append(request.url.removeprefix("blob:")))
        yield lambda url: visit(context.new_page(), url)
    assert not faults and all(address.startswith("http://127.0.0.1:") for address in addresses)


def settle(tab):
    tab.wait_for_selector("body[aria-busy=false]")
    return tab


def visit(tab, url):
    tab.goto(url)
    return settle(tab)


def press(tab, key):
    tab.keyboard.press(key)
    settle(tab)


def enter(tab, text):
    tab.keyboard.type(text)
    press(tab, "Enter")


def brightness(tab):
    return tab.eval_on_selector("#viewer img", BRIGHTNESS)


def judge(tab, *, rightly=True):
    """By the pixels on the screen, as a person would."""
    press(tab, "2" if (brightness(tab) >= 120) == rightly else "1")


def finish_batch(tab):
    while tab.is_visible("#viewer"):
        judge(tab)


@contextmanager
def command_until_killed(study):
    line = [sys.executable, "-m", "lets_torch", "label", study.path, "--no-browser", "--port", "0"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.kill()


def test_a_whole_study_of_images(tabs, tmp_path):
    folder = tmp_path / "scans"
    folder.mkdir()
    for number in range(60):
        Image.new("L", (16, 16), 4 * number).save(folder / f"secret-{number:02}.png")
    study = lets.Study.create(tmp_path / "study", folder, lets.Adaptive(20, rounds=1), classes=CLASSES)

    with serving(study) as server:
        tab = tabs(server.ticket_url)
        press(tab, "c")
        first_batch = study.ask().tolist()
        expect(tab.locator("#count")).to_contain_text(f"{len(first_batch)} left in batch 1")
        expect(tab.locator("#classes button")).to_have_text(["1 dark", "2 <b>light</b>"])
        assert "secret" not in tab.content()

        fitted = tab.locator("#viewer img").bounding_box()
        press(tab, "z")
        zoomed = tab.locator("#viewer img").bounding_box()
        press(tab, "ArrowDown")
        assert zoomed["height"] == pytest.approx(2 * fitted["height"], abs=2)
        assert tab.locator("#viewer img").bounding_box()["y"] < zoomed["y"]

        press(tab, "a")
        first = brightness(tab)
        judge(tab, rightly=False)
        second = brightness(tab)
        assert tab.locator("#viewer img").bounding_box()["width"] == 16
        tab.reload()
        assert brightness(settle(tab)) == second != first
        press(tab, "u")
        assert brightness(tab) == first

        other = tabs(server.url)
        judge(other)
        judge(tab, rightly=False)
        expect(tab.locator("#message")).to_contain_text("answered elsewhere")
        assert brightness(tab) == second
        other.close()

    (folder / first_batch[2]).write_text("no image")
    with command_until_killed(study) as url:
        judge(visit(tab, url))
        expect(tab.locator("#viewer")).to_contain_text("damaged")
        press(tab, "1")
        press(tab, "s")
        unanswered = brightness(tab)
    judge(tab)
    expect(tab.locator("#message")).to_contain_text("The server does not answer")

    with serving(study) as server:
        assert brightness(visit(tab, server.url)) == unanswered
        for heading in ("Skipped rows will be replaced", "This batch is complete", "This batch is complete"):
            finish_batch(tab)
            press(tab, "u")
            judge(tab)
            expect(tab.locator("h1:visible")).to_have_text(heading)
            press(tab, "c")
        expect(tab.locator("h1:visible")).to_have_text("The two groups differ.")
        tab.keyboard.press("r")
        expect(tab.locator("h2").last).to_have_text("Every label")
        assert tab.locator("img").last.evaluate("image => image.decode().then(() => image.naturalWidth)") > 100
        expect(tab.locator("h2").first).to_have_text("The two ends")
        assert tab.locator(".gallery img").first.bounding_box()["width"] > 150

    told = study.labels().query("not skipped")
    assert told["label"].tolist() == [CLASSES[row >= 30] for row in told["row"]]
    assert [study.status()[name] for name in ("labels_used", "skipped", "corrections")] == [20, 1, 4]


def test_measurements_for_rows_of_a_table(tabs, tmp_path):
    features, ids = np.random.default_rng(0).normal(size=(40, 2)), [f"<i>{row}</i>" for row in range(40)]
    design = lets.Sequential(30, batch=6, outcome="numeric")
    study = lets.Study.create(tmp_path / "study", features, design, ids=ids, names=["<u>age</u>", "dose"])
    asked = study.ask()
    with serving(study, show_ids=True) as server:
        tab = tabs(server.url)
        expect(tab.locator("#name")).to_have_text(f"study: {asked[0]}")
        expect(tab.locator("th")).to_have_text(["<u>age</u>", "dose"])
        enter(tab, "3 us")
        expect(tab.locator("#message")).to_contain_text("'3 us' is not a number")
        press(tab, "Control+a")
        enter(tab, "1,5")
        enter(tab, "77")
        press(tab, "u")
        enter(tab, "<0.5")
        # A key that is held down counts once.
        for _ in range(3):
            tab.keyboard.down("s")
            settle(tab)
    assert study.labels()["label"].tolist()[:3] == [1.5, "<0.5", None] and study.status()["skipped"] == 1


def test_classes_that_are_typed_get_keys(tabs, tmp_path):
    features = np.random.default_rng(0).normal(size=(40, 2))
    study = lets.Study.create(tmp_path / "study", features, lets.Sequential(30, batch=6, outcome="groups"))
    study.ask()
    with serving(study) as server:
        tab = tabs(server.url)
        enter(tab, "sunny")
        press(tab, "n")
        enter(tab, "unsure 1")
        press(tab, "1")
        tab.get_by_role("button", name="2 unsure 1").click()
        settle(tab)
    assert study.labels()["label"].tolist()[:5] == ["sunny", "unsure 1", "sunny", "unsure 1", None]
