"""The page shows all images of a subject, and deep ones through a window."""

import io
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from playwright.sync_api import expect

import lets_torch as lets
from tests.io.test_volumes import write_nifti, write_series
from tests.labelling.test_browser import brightness, browser, press, tabs  # noqa: F401
from tests.labelling.test_labelling import Client
from tests.serving import serving

pytestmark = pytest.mark.slow
# The corner of slice k holds 100 k, in every volume.
CORNERS = 100 * np.arange(5)
DESIGN = lets.Adaptive(8, rounds=1)


def body(number):
    values = np.random.default_rng(number).integers(1000, size=(5, 8, 8), dtype=np.uint16)
    values[:, 0, 0] = CORNERS
    return values


def study_of(kind, folder):
    create = partial(lets.Study.create, folder / "study", design=DESIGN, classes=["no", "yes"])
    names = [f"secret{number:02}" for number in range(16)]
    for number, name in enumerate(names):
        if kind == "series":
            write_series(folder / "scans" / name, body(number), uid=f"1.2.{number}")
        else:
            write_nifti(folder / "scans" / f"{name}.nii.gz", body(number))
    if kind != "embeddings":
        return create(folder / "scans", volumes=True)
    torch.save({"features": torch.eye(16), "ids": names}, folder / "own.pt")
    manifest = pd.DataFrame({"path": [str(folder / "scans" / f"{name}.nii.gz") for name in names]})
    return create(manifest, embeddings=folder / "own.pt")


def corner(response):
    return Image.open(io.BytesIO(response.content)).getpixel((0, 0))


@pytest.mark.parametrize("kind", ["nifti", "series", "embeddings"])
def test_the_whole_stack_is_served_in_order_through_any_window(kind, tmp_path):
    with serving(study_of(kind, tmp_path)) as server:
        client = Client(server)
        client.send("confirm", {"revision": client.get()["revision"]})
        assert client.get()["stack"] == {"count": 5, "first": 2} and "secret" not in client.send("state").text
        shown = [corner(client.send(f"rows/0?slice={place}&level=255&width=510")) for place in range(5)]
        assert shown == (CORNERS // 2).tolist()
        usual = client.send("rows/0")
        level = float(usual.headers["Window-Level"])
        width = float(usual.headers["Window-Width"])
        assert corner(usual) == round(255 * (0.5 + (CORNERS[2] - level) / width))
        queries = ["slice=5", "slice=-1", "level=1&width=0", "level=nan&width=1"]
        assert [client.send(f"rows/0?{query}").status for query in queries] == [404, 404, 400, 400]


def test_a_stack_is_scrolled_and_windowed_by_keyboard(tabs, tmp_path):  # noqa: F811
    def after(*keys):
        for key in keys:
            tab.keyboard.press(key)
        tab.wait_for_selector("#viewer[aria-busy=false]")
        return brightness(tab)

    study = study_of("nifti", tmp_path)
    with serving(study) as server:
        tab = tabs(server.url)
        press(tab, "c")
        expect(tab.locator("#slice-count")).to_have_text("3 of 5")
        for name, text in {"#level": "255", "#width": "510"}.items():
            tab.click(name, click_count=3)
            tab.keyboard.type(text)
            after("Enter")
        assert brightness(tab) == 100 and study.labels()["label"].isna().all()
        assert [after("ArrowDown"), after("End"), after("ArrowDown"), after(*["ArrowUp"] * 3)] == [150, 200, 200, 50]
        assert [after("Shift+L"), after("l"), after("w")] == [76, 50, 66]

        # The window lasts to the next subject, who opens in the middle.
        press(tab, "1")
        expect(tab.locator("#slice-count")).to_have_text("3 of 5")
        assert brightness(tab) == 106 and after("d") == 51
