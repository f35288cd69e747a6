"""The labelling page's server: its guards, what it shows and hides, and what it does to a study."""

import io
import json
import shutil
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image, PngImagePlugin

import lets_torch as lets
from lets_torch.io.images.display import png
from lets_torch.labelling.server import Server
from lets_torch.labelling.session import keys_for
from lets_torch.preprocessing.features import Features
from tests.serving import serving

pytestmark = pytest.mark.slow
X = np.random.default_rng(0).normal(size=(60, 2))
SIDES = np.where(X[:, 0] > 0, "right", "left")
CLASSES = ["left", "right"]


class Client:
    """Sends what the page's script would. A header of None is left out."""

    def __init__(self, server):
        self.server, self.root = server, urlsplit(server.url).path

    def send(self, path, body=None, **headers):
        if body is not None:
            headers = {"Origin": f"http://127.0.0.1:{self.server.port}", "Content-Type": "application/json"} | headers
        headers = {name: value for name, value in headers.items() if value is not None}
        path = path if path.startswith("/") else self.root + path
        with closing(HTTPConnection("127.0.0.1", self.server.port)) as connection:
            connection.request(*(("GET", path, None) if body is None else ("POST", path, json.dumps(body))), headers)
            response = connection.getresponse()
            response.content = response.read()
        response.text = response.content.decode(errors="replace")
        return response

    def get(self, path="state"):
        return json.loads(self.send(path).text)

    def do(self, action, status=200, **fields):
        """On the row and the revision that a fresh page would see. Returns the new state, or the reason against."""
        state = self.get()
        response = self.send(action, {"position": state["position"], "revision": state["revision"]} | fields)
        assert response.status == status, response.text
        return json.loads(response.text) if status == 200 else response.text

    def image(self, position):
        return Image.open(io.BytesIO(self.send(f"rows/{position}").content))


@pytest.fixture
def page_of():
    with ExitStack() as stack:
        yield lambda study, **options: Client(stack.enter_context(serving(study, **options)))


@pytest.fixture
def begin(tmp_path):
    """A study whose first batch is out."""

    def create(design=None, features=X, **options):
        study = lets.Study.create(tmp_path / "study", features, design or lets.Adaptive(20, rounds=1), **options)
        study.ask()
        return study

    return create


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    study = lets.Study.create(tmp_path_factory.mktemp("guards") / "study", X, lets.Adaptive(20), classes=CLASSES)
    study.ask()
    with serving(study) as server:
        yield Client(server)
    assert study.status()["skipped"] == study.status()["labels_used"] == 0


def answer_batch(page, study, labels=SIDES):
    rows, state = study.labels()["row"], page.get()
    while state["stage"] == "label":
        state = page.do("enter", text=str(labels[rows[state["position"]]]))
    return state


def test_it_listens_on_loopback_with_a_new_token_each_time(guarded, begin, page_of):
    assert guarded.server._http.socket.getsockname()[0] == "127.0.0.1"
    assert len(guarded.root) > 32 and page_of(begin()).root != guarded.root


@pytest.mark.parametrize("path", ["", "state", "rows/0", "static/page.js"])
def test_nothing_is_served_without_the_token(guarded, path):
    assert guarded.send(path).status == 200
    for root in ("/", guarded.root[:-2] + "/", guarded.root[:-1] + "x/", "/%C3%A9/"):
        response = guarded.send(root + path)
        assert response.status == 403 and guarded.root[1:-1] not in response.text
    assert guarded.send("/skip", {"position": 0}).status == 403


def test_the_ticket_for_the_browser_works_once(guarded):
    ticket = urlsplit(guarded.server.ticket_url).path
    assert guarded.send(ticket).getheader("Location") == guarded.root
    assert guarded.send(ticket).status == 403


@pytest.mark.parametrize("host", ["other.example", "localhost.other.example", "127.0.0.1.other.example:80", ""])
def test_another_host_is_refused(guarded, host):
    assert guarded.send("state", Host=host).status == 403
    assert guarded.send("skip", {"position": 0}, Host=host, Origin=f"http://{host}").status == 403


def test_a_tunnel_may_come_from_any_port(begin, page_of):
    page = page_of(begin())
    assert page.send("skip", {"position": 0}, Host="localhost:9000", Origin="http://localhost:9000").status == 200


@pytest.mark.parametrize("origin", ["http://other.example", "http://127.0.0.1:1", "null", None])
def test_another_origin_is_refused(guarded, origin):
    assert guarded.send("skip", {"position": 0}, Origin=origin).status == 403
    assert guarded.send("state", Origin=origin).status == (200 if origin is None else 403)


@pytest.mark.parametrize("path", ["rows/59", "rows/-1", "rows/features.npy", "static/../session.py", "report"])
def test_only_rows_that_were_asked_for_are_served(guarded, path):
    assert guarded.send(path).status == 404


def test_malformed_requests_are_refused(guarded):
    for body in ([], {}, {"position": "0"}, {"position": True}):
        assert guarded.send("skip", body).status == 400
    assert guarded.send("skip", {"position": -1}).status == 404
    assert guarded.send("skip", {"position": 0}, **{"Content-Type": "text/plain"}).status == 415
    assert guarded.send("skip").status == 405
    assert "not one of the study's classes" in guarded.do("choose", 409, value='"middle"')
    assert "none of the study's classes" in guarded.do("enter", 422, text="middle")


def test_the_browser_is_told_to_load_and_keep_nothing_else(guarded):
    response = guarded.send("")
    assert response.getheader("Cache-Control") == "no-store"
    assert response.getheader("Content-Security-Policy").startswith("default-src 'none'; script-src 'self';")


def test_the_command_explains_a_taken_port_and_a_missing_study(guarded, begin, command):
    begin()
    assert "Choose another --port" in command(f"label study --port {guarded.server.port}", fails=True).err
    assert "There is no study" in command("label nowhere --port 0", fails=True).err


def test_the_page_agrees_with_the_oracle_loop_and_waits_for_each_confirmation(tmp_path, page_of):
    design = lets.Adaptive(20, rounds=1)
    study = lets.Study.create(tmp_path / "study", X, design)
    page = page_of(study)
    assert page.get()["stage"] == "start" and study.labels().empty
    for batch in (1, 2):
        page.do("confirm")
        assert answer_batch(page, study)["stage"] == "confirm" and page.send("report").status == 404
        page.do("undo")
        assert answer_batch(page, study)["batch"] == batch
    state = page.do("confirm")
    expected = lets.label_efficient_test(X, lambda rows: SIDES[rows], design)
    assert study.result().queried.tolist() == expected.queried.tolist() and study.result().pvalue == expected.pvalue
    assert state["verdict"]["headline"] == "The two groups differ." and state["last"] is None
    assert "nothing to undo" in page.do("undo", 422)
    assert page.send("report").text.count("was undone") == 2


def test_nothing_shows_that_a_sequential_study_is_about_to_stop(begin, page_of):
    study = begin(lets.Sequential(40, batch=8), classes=CLASSES)
    page, states = page_of(study), []
    while page.get()["stage"] != "verdict":
        states.append(answer_batch(page, study))
        page.do("confirm")
    assert study.result().reject and 8 < study.result().labels_used < 40
    differences = {name for name in states[0] | states[-1] if states[0].get(name) != states[-1].get(name)}
    assert differences <= {"revision", "batch", "labelled", "last"}


def test_undo_goes_back_through_the_batch_and_is_logged(begin, page_of):
    study = begin(classes=CLASSES)
    page, ids = page_of(study), study.ask().tolist()
    page.do("choose", position=2, value='"left"')
    assert page.do("skip")["last"] == "skip"
    assert [page.do("undo")["position"] for _ in range(2)] == [0, 2]
    assert study.ask().tolist() == ids
    log = [(entry["id"], entry["old"], entry["undo"]) for entry in study.corrections()]
    assert log == [(ids[0], None, True), (ids[2], "left", True)]


def test_undo_ends_where_later_rows_rest_on_an_answer(begin, page_of):
    study = begin()
    page = page_of(study)
    for position in range(1, len(study.ask())):
        page.do("enter", position=position, text=CLASSES[position % 2])
    assert page.do("skip")["stage"] == "replace"
    assert page.do("confirm")["last"] in CLASSES
    assert page.do("undo")["position"] != 0 and study.status()["skipped"] == 1
    answer_batch(page, study)
    study.ask()
    assert "nothing to undo" in page.do("undo", 422)


def test_an_extension_does_not_reopen_the_labels_behind_a_verdict(begin, page_of):
    study = begin(lets.Sequential(16, batch=8))
    page, alike = page_of(study), ["same"] * len(X)
    while page.get()["stage"] != "verdict":
        answer_batch(page, study, alike)
        page.do("confirm")
    study.extend(24)
    assert "nothing to undo" in page.do("undo", 422)
    page.do("confirm")
    answer_batch(page, study, alike)
    assert page.do("undo")["left"] == 1


def test_a_page_that_is_behind_tell_overwrites_nothing(begin, page_of):
    study = begin(classes=CLASSES)
    page, ids = page_of(study), study.ask()
    behind = page.get()["revision"]
    study.tell(ids, ["left"] * len(ids))
    assert "answered elsewhere" in page.do("choose", 409, position=0, value='"right"')
    assert "answered elsewhere" in page.do("skip", 409, position=0)
    assert "nothing was undone" in page.do("undo", 409, revision=behind)
    assert "nothing was confirmed" in page.do("confirm", 409, revision=behind)
    page.do("choose", position=0, value='"left"')
    assert study.labels()["label"].tolist() == ["left"] * len(ids)


def test_two_classes_are_learnt_from_what_is_typed(begin, page_of):
    study = begin()
    page = page_of(study)
    assert "is not a label" in page.do("enter", 422, text="n/a")
    page.do("enter", position=3, text=" Cat ")
    assert page.do("enter", text="dgo")["takes_text"] is False
    assert "none of the study's classes" in page.do("enter", 422, text="dog")
    page.do("undo")
    page.do("enter", text="dog")
    state = page.do("enter", text="CAT")
    assert [(each["key"], each["name"]) for each in state["classes"]] == [("1", "Cat"), ("2", "dog")]
    assert study.labels()["label"].tolist()[:4] == ["dog", "Cat", None, "Cat"]


def test_groups_take_any_number_of_classes_and_keep_their_types(begin, page_of):
    study = begin(lets.Adaptive(40, rounds=2, outcome="groups"), earlier={0: True, 1: 2**60 + 1, 2: "a"})
    page = page_of(study)
    for known in page.get()["classes"]:
        page.do("choose", value=known["value"])
    assert len(page.do("enter", text="7")["classes"]) == 4
    assert list(map(repr, study.labels()["label"][:4])) == ["True", str(2**60 + 1), "'a'", "7"]


def test_a_digit_is_its_own_key():
    assert keys_for([0, 1]) == ["0", "1"] and keys_for(["none", 1, "1"]) == ["2", "1", "3"]
    assert keys_for(list("abcdefghijk"))[8:] == ["9", "0", None]


def test_measurements_are_read_as_tell_reads_them(begin, page_of, command, tmp_path):
    texts = ["1,5", "<0,5", "\u2265 9", "1.234,5", "-2e3", "skip"]
    study = begin(lets.Sequential(40, batch=8, outcome="numeric"))
    twin = lets.Study.open(shutil.copytree(study.path, tmp_path / "twin"))
    page = page_of(study)
    assert "1.234 or 1234" in page.do("enter", 422, text="1,234")
    for text in ("high", "inf", "1e999", "true"):
        assert "is not a number" in page.do("enter", 422, text=text)
    for text in texts:
        page.do("enter", text=text)
    pd.DataFrame({"id": twin.ask()[:6], "label": texts}).to_csv("sheet.csv", index=False)
    command("tell twin sheet.csv")
    assert study.labels()["label"].tolist()[:6] == [1.5, "<0.5", ">9", 1234.5, -2000, None]
    assert study.labels().equals(twin.labels())


def test_a_table_row_has_its_own_units_and_no_id_unless_asked(begin, page_of):
    frame = pd.DataFrame({"age": np.arange(60.0) + 20, "dose": X[:, 0].round(2), "arm": SIDES})
    frame.loc[59, "age"] = np.nan
    study = begin(features=frame, ids=[f"case-{row}" for row in range(60)], text="one-hot", missing="impute")
    page, row = page_of(study), study.labels()["row"][0]
    assert page.get("rows/0")["cells"] == [["age", str(row + 20)], ["dose", str(frame.dose[row])], ["arm", SIDES[row]]]
    assert "case-" not in page.send("state").text and "median" in page.get()["notes"][0]
    assert page_of(study, show_ids=True).get()["id"] == f"case-{row}"


@pytest.fixture
def scans(tmp_path, begin):
    """A study of 60 files, each as bright as its row's number, and the paths of its first batch."""
    folder, ids = tmp_path / "scans", [f"secret-{row:02}.png" for row in range(60)]
    folder.mkdir()
    caption = PngImagePlugin.PngInfo()
    caption.add_text("Title", "secret")
    for row, name in enumerate(ids):
        Image.new("L", (90, 70), row).save(folder / name, pnginfo=caption)
    thumbnails = np.arange(60, dtype=np.uint8).repeat(16).reshape(60, 1, 4, 4)
    study = begin(features=Features(X, ids, thumbnails=thumbnails, folder=folder))
    return study, [folder / name for name in study.ask()]


def test_an_image_comes_in_full_and_without_its_name(scans, page_of):
    study, _ = scans
    page = page_of(study)
    assert page.image(1).size == (90, 70) and page.image(1).getpixel((0, 0)) == study.labels()["row"][1]
    for path in ("state", "rows/1"):
        response = page.send(path)
        assert "secret" not in response.text + str(response.headers)


def test_a_missing_or_damaged_image_has_a_reason_and_can_be_skipped_or_mended(scans, page_of):
    study, files = scans
    files[0].rename(files[0].with_suffix(".away"))
    page = page_of(study)
    files[1].unlink()
    files[2].write_bytes(files[2].read_bytes()[:70])
    files[3].write_text("no image")
    for position, reason in enumerate(["missing", "missing", "damaged", "damaged"]):
        response = page.send(f"rows/{position}")
        assert response.status == 422 and reason in response.text and "secret" not in response.text
    page.do("skip", position=1)
    files[0].with_suffix(".away").rename(files[0])
    assert page.image(0).size == (90, 70) and study.status()["skipped"] == 1


def test_a_folder_that_has_moved_gives_thumbnails_until_it_is_named(scans, page_of, tmp_path):
    study, files = scans
    moved = files[0].parent.rename(tmp_path / "moved")
    page = page_of(study)
    assert "not found" in page.get()["notes"][0] and page.image(1).size == (4, 4)
    assert page.image(1).getpixel((0, 0)) == study.labels()["row"][1]
    assert page_of(study, images=moved).image(1).size == (90, 70)
    with pytest.raises(ValueError, match="none of the study's images"):
        Server(lets.Study.open(study.path), port=0, images=tmp_path)


def test_a_follow_up_still_finds_the_images(scans, page_of, tmp_path):
    study, _ = scans
    while len(ids := study.ask()):
        study.tell(ids, np.arange(len(ids)) % 2)
    page = page_of(study.extend(20, follow_up=tmp_path / "second"))
    page.do("confirm")
    assert page.image(0).size == (90, 70)


def test_deep_images_share_one_range(scans, page_of):
    study, files = scans
    ramp = np.linspace(0, 1, 64).reshape(8, 8)
    for path in files[0].parent.iterdir():
        tifffile.imwrite(path, (4000 * ramp).astype(np.uint16))
    tifffile.imwrite(files[1], (1000 * ramp).astype(np.uint16))
    page = page_of(study)
    assert (page.image(0).getextrema(), page.image(1).getextrema()) == ((0, 255), (0, 64))


def test_a_16_bit_copy_looks_like_its_8_bit_original(scans, page_of):
    study, files = scans
    original = np.array(Image.open(files[0]))
    Image.fromarray(original.astype(np.uint16) * 257).save(files[0])
    np.testing.assert_array_equal(page_of(study).image(0), original)


def test_a_very_large_image_comes_whole_on_request(scans, page_of):
    study, files = scans
    Image.new("L", (8192, 20)).save(files[0])
    page = page_of(study)
    assert page.image(0).size == (4096, 10) and page.image("0?whole").size == (8192, 20)


def test_the_pages_files_keep_their_types_whatever_the_system_says(guarded, monkeypatch):
    monkeypatch.setattr("mimetypes.guess_type", lambda *_, **__: ("text/plain", None))
    types = [guarded.send(path).headers.get_content_type() for path in ("", "static/page.css", "static/page.js")]
    assert types == ["text/html", "text/css", "text/javascript"]


REVIEWS = [f"Review {row}:\nit was {side}" for row, side in enumerate(SIDES)]
EMBEDDINGS = {
    "vectors": {"embedding": list(np.tile(X, 4))},
    "columns": {f"e{at}": X[:, at % 2] + at for at in range(8)},
}


@pytest.mark.parametrize("kind", EMBEDDINGS)
def test_a_row_shows_the_text_that_its_features_embed(kind, begin, page_of, tmp_path):
    private = {name: [f"a secret of {row}" for row in range(60)] for name in ("notes", "verdict")}
    frame = pd.DataFrame({"review": REVIEWS, **EMBEDDINGS[kind], "weight": [np.nan, *X[1:, 0]], **private})
    study = begin(features=frame, missing="drop-rows", exclude=["notes", "verdict"])
    assert page_of(study).get("rows/0") == {"texts": [["review", REVIEWS[study.ask()[0]]]]}
    while len(ids := study.ask()):
        study.tell(ids, SIDES[ids])
    second = study.extend(20, follow_up=tmp_path / "second")
    row = second.ask()[0]
    assert page_of(second).get("rows/0") == {"texts": [["review", REVIEWS[row]]]}


def test_text_beside_measurements_is_not_shown(begin, page_of):
    study = begin(features=pd.DataFrame({"review": REVIEWS, "dose": X[:, 0]}), text="drop")
    assert [name for name, _ in page_of(study).get("rows/0")["cells"]] == ["dose"]


def test_every_channel_is_shown():
    pixels = np.arange(1, 6, dtype=np.uint8).reshape(5, 1, 1)
    assert np.asarray(Image.open(io.BytesIO(png(pixels)))).tolist() == [[1, 2, 3], [4, 5, 0]]
    assert np.asarray(Image.open(io.BytesIO(png(pixels[:2])))).tolist() == [[[1, 2, 1]]]
