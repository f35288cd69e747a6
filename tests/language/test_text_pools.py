"""Texts and phrases on their way into a test: from tables, lists and files of features, to the sheet and the page."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from openpyxl import load_workbook
from PIL import Image

import lets_torch as lets
from lets_torch.labelling.exhibits import Exhibits
from lets_torch.study.study import folder_of
from tests.language.models import sentence_model, siglip_name

RNG = np.random.default_rng(0)
GROUPS = RNG.integers(2, size=120)
WORDS = [f"word{number}" for number in range(200)]
TEXTS = [" ".join([*RNG.choice(WORDS, 9), *[["early", "late"][group]] * 3]) for group in GROUPS]
QUESTIONS = [" ".join(RNG.choice(WORDS, 6)) for _ in GROUPS]
TABLE = pd.DataFrame({"question": QUESTIONS, "answer": TEXTS, "verdict": GROUPS, "length": RNG.normal(size=120)})
AWKWARD = ["007", "NA", "null", "=1+1", "-2 + @SUM(A1)", "<img src=x onerror=alert(1)>", 'a,\n\n"b"', "1e5", "é 你好"]
DESIGN = lets.Adaptive(24, rounds=1, permutations=199)


def stored(path):
    return folder_of(lets.Study(path)).features


@pytest.mark.parametrize(
    ("pool", "options"),
    [(TEXTS, {}), (np.array(TEXTS), {}), (TABLE["answer"], {}), (TABLE, {"text_column": "answer"})],
    ids=["list", "array", "series", "frame"],
)
def test_texts_give_the_test_of_their_features_and_other_columns_stay_out(pool, options):
    expected = lets.label_efficient_test(lets.text_features(TEXTS), GROUPS.take, DESIGN)
    result = lets.label_efficient_test(pool, GROUPS.take, DESIGN, **options)
    assert result.reject and result.queried.tolist() == expected.queried.tolist()
    assert "The features are 100 numbers a row, from the TF-IDF of their words and a truncated SVD." in result.notes
    assert set(expected.notes) <= set(result.notes)
    assert ("not features: 'question', 'verdict', 'length'" in " ".join(result.notes)) == (pool is TABLE)


@pytest.mark.parametrize("first", [None, "word " * 2000, "a \x00 b", "12"], ids=["missing", "long", "nul", "number"])
def test_any_text_may_open_a_list(first, tmp_path):
    lets.Study.create(tmp_path / "study", [first, *TEXTS], DESIGN)
    assert stored(tmp_path / "study").texts == {"text": [(first or "").strip(), *TEXTS]}


def test_named_numbers_stand_beside_several_columns_of_texts(tmp_path):
    table = TABLE.assign(length=TABLE["length"].mask(TABLE.index == 3))
    options = {"text_column": ["question", "answer"], "columns": "length", "missing": "drop-rows"}
    lets.Study.create(tmp_path / "study", table, DESIGN, **options)
    features = stored(tmp_path / "study")
    kept = TABLE.drop(index=3)
    assert features.views == (1, 100, 100) and list(features.vector_columns()) == ["question", "answer"]
    assert features.texts == kept[["question", "answer"]].to_dict("list")
    np.testing.assert_array_equal(features.values[:, 0], kept["length"])
    np.testing.assert_array_equal(features.values[:, 1:], lets.text_features(kept[["question", "answer"]]))


def test_answers_that_share_a_question_draw_a_warning(tmp_path):
    table = TABLE.assign(question=np.random.default_rng(1).choice(QUESTIONS[:30], 120))
    with pytest.warns(UserWarning, match="duplicate another row in 'question'.*subjects"):
        lets.Study.create(tmp_path / "study", table, DESIGN, text_column=["question", "answer"])
    study = lets.Study.create(
        tmp_path / "apart", table, DESIGN, text_column=["question", "answer"], subjects="question"
    )
    assert not any(note.startswith("Warning") for note in folder_of(study).settings.notes)


def test_two_groups_of_texts_are_described_together(command):
    early, late = (TABLE[GROUPS == group] for group in (0, 1))  # noqa: SIM300
    options = {"test": "energy", "permutations": 199, "standardize": True, "seed": 0}
    features = lets.text_features([*early["answer"], *late["answer"]])
    expected = lets.two_sample_test(features[: len(early)], features[len(early) :], **options)
    result = lets.two_sample_test(early["answer"].tolist(), late["answer"].tolist(), **options)
    assert result.reject and result.statistic == pytest.approx(expected.statistic)
    assert not lets.two_sample_test(early, late, text_column="question", **options).reject
    TABLE.to_csv("chat.csv", index=False)
    printed = command("compare chat.csv --group-column verdict --text-column answer --test energy --json").out
    assert json.loads(printed)["statistic"] == pytest.approx(expected.statistic)


@pytest.mark.parametrize("pool", ["pool.csv", "pool.jsonl"])
@pytest.mark.parametrize("sheet", ["sheet.csv", "sheet.xlsx"])
def test_text_stays_text_in_the_sheet_and_on_the_page(pool, sheet, command):
    texts = [*AWKWARD, *TEXTS[:15]]
    table = pd.DataFrame({"id": [f"r{row}" for row in range(24)], "=code": texts[::-1], "answer": texts})
    table.to_csv("pool.csv", index=False)
    table.to_json("pool.jsonl", orient="records", lines=True)
    command(f"start study --features {pool} --text-column answer --show =code --budget 24 --rounds 1")
    study = lets.Study("study")
    for row, text in enumerate(texts):
        assert Exhibits(study).fields(row) == {"texts": [("=code", texts[-1 - row]), ("answer", text)]}

    seen = {}
    while not study.done:
        command(f"ask study -o {sheet}")
        header, *rows = filled_in(Path(sheet))
        assert header == ["id", "label", "table's =code", "answer"]
        seen |= {row[0]: row[3] for row in rows}
        command(f"tell study {sheet}")
    if sheet.endswith(".csv"):
        texts = [f"'{text}" if text[0] in "=-" else text for text in texts]
    assert seen == dict(zip(table["id"], texts, strict=True))


def filled_in(path):
    """Writes a label into each row of a sheet, and returns its rows."""
    if path.suffix == ".xlsx":
        book = load_workbook(path)
        assert all(cell.data_type != "f" for row in book.active for cell in row)
        for row in range(2, book.active.max_row + 1):
            book.active.cell(row, 2).value = row % 2
        book.save(path)
        return list(map(list, book.active.values))
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    for number, row in enumerate(rows[1:]):
        row[1] = number % 2
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)
    return rows


@pytest.mark.parametrize("sheet", ["sheet.csv", "sheet.xlsx"])
def test_a_sheet_of_texts_that_no_spreadsheet_could_hold_comes_back(sheet, command):
    lines = [json.dumps({"answer": f"{text} \x00\ud83d\uffff" + "." * 140_000}) for text in TEXTS[:24]]
    Path("pool.jsonl").write_text("\n".join(lines))
    command("start study --features pool.jsonl --text-column answer --budget 24 --rounds 1")
    command(f"ask study -o {sheet}")
    _, *rows = filled_in(Path(sheet))
    assert all(row[-1].endswith("[cut short here]") for row in rows)
    assert f"Recorded {len(rows)} new labels" in command(f"tell study {sheet}").err


@pytest.mark.parametrize("delimiter", [";", "\t", ","])
def test_texts_of_many_lines_do_not_decide_the_delimiter(delimiter, tmp_path):
    texts = [f"{text}\nfirst, second\nthird, fourth\n| a | b |" for text in TEXTS]
    TABLE.assign(answer=texts).to_csv(tmp_path / "chat.csv", sep=delimiter, index=False)
    lets.Study.create(tmp_path / "study", tmp_path / "chat.csv", DESIGN, text_column="answer")
    assert stored(tmp_path / "study").texts == {"answer": texts}


@pytest.mark.parametrize("mark", [";", "\t", "|"])
def test_a_stray_delimiter_does_not_split_a_lone_column_of_texts(mark, tmp_path):
    texts = [*TEXTS[:5], f"first{mark} second", *TEXTS[5:]]
    pd.DataFrame({"answer": texts}).to_csv(tmp_path / "chat.csv", index=False)
    lets.Study.create(tmp_path / "study", tmp_path / "chat.csv", DESIGN, text_column="answer")
    assert stored(tmp_path / "study").texts == {"answer": texts}


def test_a_refused_table_of_texts_names_the_option(command):
    TABLE[["answer", "length"]].to_csv("chat.csv", index=False)
    advice = command("start study --features chat.csv --budget 24", fails=True).err.splitlines()[-1]
    assert advice.endswith("--text-column answer")
    command(advice.removeprefix("  lets-torch "))
    assert stored("study").texts == {"answer": TEXTS}


@pytest.mark.parametrize(
    ("pool", "options", "message"),
    [
        (TABLE, {"text_column": "reply"}, "has no column 'reply'"),
        (TABLE.assign(answer=None), {"text_column": "answer"}, "Every text in column 'answer' is missing"),
        (np.eye(30), {"text_column": "answer"}, "is not a table"),
        (TEXTS, {"size": 64}, "size is for images"),
        (TEXTS, {"phrases": "a dog"}, "Words need a model"),
        ("no such folder", {"phrases": "a dog", "model": "resnet18"}, "'resnet18'.* no text side"),
    ],
)
def test_what_cannot_work_is_refused_before_any_label(pool, options, message):
    with pytest.raises(ValueError, match=message):
        lets.label_efficient_test(pool, pytest.fail, DESIGN, **options)


@pytest.mark.parametrize("options", [{}, {"columns": "score"}])
def test_a_hint_may_be_the_only_column(options):
    table = pd.DataFrame({"score": GROUPS + TABLE["length"] / 4})
    if options:
        table["answer"] = TEXTS
    assert lets.label_efficient_test(table, GROUPS.take, DESIGN, hint="score", **options).reject


def test_a_shown_number_is_no_feature_and_outlasts_a_follow_up(tmp_path):
    study = lets.Study.create(tmp_path / "first", TABLE[["verdict", "length"]], DESIGN, show="verdict")
    while not study.done:
        study.tell(ids := study.ask(), GROUPS[ids])
    second = study.extend(24, follow_up=tmp_path / "second")
    assert stored(second.path).names == ["length"]
    assert Exhibits(second).fields(0)["cells"] == [("verdict", str(GROUPS[0])), ("length", str(TABLE["length"][0]))]


def test_phrases_of_texts_are_named_hints_after_the_users_own(tmp_path):
    model = sentence_model()
    texts = [*TEXTS[:29], "dog " * 300]
    phrases = ["a dog, barking", "early <-> late"]
    study = lets.Study.create(tmp_path / "study", texts, DESIGN, model=model, phrases=phrases, hint=np.arange(30))
    features = stored(study.path)
    assert features.phrases == tuple(phrases) and features.metadata.names["hint"] == ["hint 1", *phrases]
    assert "1 of 30 texts cut short" in features.made_by
    vectors = model.encode([*texts, "a dog, barking", "early", "late"], normalize_embeddings=True)
    dog, early, late = vectors[30:] @ vectors[:30].T
    np.testing.assert_allclose(features.metadata.hint, np.column_stack([range(30), dog, early - late]), atol=1e-5)


@pytest.fixture(scope="module")
def tiny_siglip(tmp_path_factory):
    transformers = pytest.importorskip("transformers")
    folder = tmp_path_factory.mktemp("tiny")
    tower = {"hidden_size": 64, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1}
    config = transformers.SiglipConfig(text_config=tower, vision_config=tower | {"image_size": 32})
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        transformers.SiglipModel(config).save_pretrained(folder)
    transformers.AutoTokenizer.from_pretrained(siglip_name()).save_pretrained(folder)
    transformers.SiglipImageProcessor(size={"height": 32, "width": 32}).save_pretrained(folder)
    return folder


def test_images_are_embedded_once_for_features_and_phrases(tiny_siglip, command, monkeypatch):
    Path("photos").mkdir()
    for number, pixels in enumerate(np.random.default_rng(1).integers(256, size=(30, 32, 32, 3), dtype=np.uint8)):
        Image.fromarray(pixels).save(f"photos/{number:02}.png")
    embeddings = lets.embed("photos", tiny_siglip)
    expected = lets.phrase_scores(embeddings, "a dog", tiny_siglip).to_numpy()
    # Some images then come after the sample.
    monkeypatch.setattr("lets_torch.vision.image_features._SAMPLE_IMAGES", 20)
    plain = lets.image_features("photos", tiny_siglip)

    counts = []

    def count_images(module, _, output):
        if type(module).__name__ == "SiglipVisionEmbeddings":
            counts.append(len(output))

    options = f"--model {tiny_siglip} --phrase 'a dog'"
    with torch.nn.modules.module.register_module_forward_hook(count_images):
        command(f"start direct --features photos {options} --budget 24")
    assert sum(counts) == 30
    command(f"features photos {options} -o features.npz")
    command("start saved --features features.npz --budget 24")
    lets.Study.create("embedded", embeddings, DESIGN, model=tiny_siglip, phrases="a dog")
    lets.Study.create("hinted", "features.npz", DESIGN, hint=np.arange(30))
    assert stored("hinted").metadata.names["hint"] == ["a dog", "hint 2"]
    for name in ("direct", "saved", "embedded"):
        features = stored(name)
        assert features.phrases == ("a dog",) and features.metadata.names["hint"] == ["a dog"]
        np.testing.assert_allclose(features.metadata.hint, expected, atol=1e-5)
        np.testing.assert_array_equal(features.values, embeddings if name == "embedded" else plain)


def test_a_stored_study_of_texts_still_shows_them(command):
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "format-4" / "texts-pending", "study")
    header, *rows = csv.reader(command("ask study").out.splitlines())
    assert header == ["id", "label", "question", "answer"] and rows
    for name, _, question, answer in rows:
        assert question == f"Question {name}?" and answer.endswith(["right", "wrong"][int(name) % 2])


def test_a_file_of_features_keeps_its_texts(command):
    TABLE.to_json("chat.jsonl", orient="records", lines=True)
    command("features chat.jsonl --text-column answer -o chat.npz")
    command("start study --features chat.npz --budget 24")
    features = stored("study")
    assert features.texts == {"answer": TEXTS} and "TF-IDF" in features.made_by
    np.testing.assert_array_equal(features.values, lets.text_features(TEXTS))
    assert command("ask study").out.startswith("id,label,answer\n")
