"""Tables as other programs export them: in parts, as markup, as accounts, from REDCap, and with stray cells."""

import json
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from lets_torch.advice import Undecided
from lets_torch.io.numpy_files import read_array
from lets_torch.io.read_options import ReadOptions
from lets_torch.io.tables.cells import read_numbers
from lets_torch.preprocessing.metadata import GivenMetadata
from lets_torch.preprocessing.pipeline import read_features

TABLES = Path(__file__).parents[1] / "tables"
FRAME = pd.DataFrame({"id": list("uvwxyz"), "a": [1.5, -2, 3, 4, 5, 6], "b": [0.25, 7, 9, 2, 8, 1]})
VALUES = FRAME[["a", "b"]].to_numpy().tolist()


@pytest.fixture
def read(tmp_path):
    def features(content, name="t.xls", given=None, **options):
        if not isinstance(content, Path):
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
            content = tmp_path / name
        return read_features([content], ReadOptions(**options), given=given)

    return features


@pytest.mark.parametrize(
    "source", ["shards", "web-export.xls", "bracket-negatives.csv", "repeating-forms.csv --repeats first"]
)
def test_exports_give_the_clean_tables_statistic(source, command):
    result = json.loads(command(f"compare {TABLES}/{source} --group-column group --test energy --json").out)
    assert result["statistic"] == pytest.approx(7.4627804) and sum(result["sizes"]) == 36


@pytest.mark.parametrize("suffix", ["snappy.parquet", "csv", "csv.gz"])
def test_parts_are_joined_in_order_and_by_name(suffix, read, tmp_path):
    parts = {1: FRAME[:2], 2: FRAME[2:3][["b", "id", "a"]], 3: FRAME[:0], 10: FRAME[3:].astype({"a": int})}
    for number, part in parts.items():
        path = tmp_path / f"part-{number}.{suffix}"
        part.to_parquet(path) if "parquet" in suffix else part.to_csv(path, index=False)
        (tmp_path / f".{path.name}.crc").write_bytes(b"crc\0")
    (tmp_path / "_SUCCESS").touch()
    found = read(tmp_path)
    assert (found.ids, found.values.tolist()) == (list("uvwxyz"), VALUES)


def test_parts_without_a_header_keep_every_row(read, tmp_path):
    for start in (0, 3):
        FRAME[["a", "b"]][start : start + 3].to_csv(tmp_path / f"part-{start}", index=False, header=False)
    found = read(tmp_path)
    assert found.values.tolist() == VALUES and len(found.notes) == 2


def test_nested_partitions_become_columns(tmp_path):
    frame = FRAME.assign(site=["a/b"] * 3 + ["c d"] * 3, year=[1999, 2001, 2001, 1999, 1999, None])
    frame.astype({"year": "Int64"}).to_parquet(tmp_path, partition_cols=["site", "year"])
    found = read_features([tmp_path], ReadOptions(missing="drop-rows"), group_column="site", encode=pytest.fail)
    assert found.groups.tolist() == frame["site"][:5].tolist()
    assert found.values.tolist() == frame[["a", "b", "year"]][:5].to_numpy().tolist()


@pytest.mark.parametrize(
    ("name", "content", "fault"),
    [
        ("2.csv", "id,a\nq,1\nr,2\n", r"2\.csv lacks 'b'"),
        ("2.csv", "id,a,b\nq,1,2\nr,2,\n", r"2\.csv, line 3, column 'b'"),
        ("1.tsv", "id\ta\tb\nq\t1\t2\n", "several formats"),
        ("_delta_log/0.json", "{}", "deleted rows"),
        ("_temporary/0/2.csv", "id", "still being written"),
    ],
)
def test_faults_in_a_folder_are_named(name, content, fault, read, tmp_path):
    FRAME.to_csv(tmp_path / "1.csv", index=False)
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match=fault):
        read(tmp_path)


HTML = FRAME.to_html(index=False)


@pytest.mark.parametrize(
    "content",
    [
        HTML.encode("utf-16"),
        "\ufeff<!DOCTYPE html>" + HTML.replace("</td>", "").replace("</tr>", "").upper().replace("ID", "id"),
        f"<html><table><tr><td>Menu</td><td>{HTML}</td></tr></table></html>",
        HTML.replace("<td>0.25", '<td x:num="0.25">0.3').replace("-2.0", "<b>&minus;2</b>&nbsp;"),
        FRAME.set_index("id").to_html(),
        FRAME.to_csv(sep="\t", index=False).encode("utf-16"),
    ],
)
def test_what_passes_for_xls(content, read):
    found = read(content)
    assert ([name.lower() for name in found.ids], found.values.tolist()) == (list("uvwxyz"), VALUES)


def test_spans_keep_cells_in_their_columns(read):
    rows = "<tr><th>é<th>b<th>c<tr><td rowspan=2>1<td>2<td>3<tr><td>4<td>5<tr><td colspan=2>6<td>7"
    found = read(f"<meta charset=cp1250><table>{rows}</table>".encode("cp1250"), missing="impute")
    assert (found.names, found.values.tolist()) == (["é", "b", "c"], [[1, 2, 3], [1, 4, 5], [6, 3, 7]])
    for content, fault in ((HTML[:-50], "cut short"), ("<html><body>Log in</body></html>", "holds no table")):
        with pytest.raises(ValueError, match=fault):
            read(content)


def test_the_xml_of_excel_2003(read):
    def cell(value, more=""):
        return f'<Cell{more}><Data ss:Type="{"String" if isinstance(value, str) else "Number"}">{value}</Data></Cell>'

    rows = [cell("a") + cell("b") + cell("c"), cell(1.125) + cell("2,5") + cell(3), cell(4) + cell(6, ' ss:Index="3"')]
    rows.append(cell(7, ' ss:MergeAcross="1"') + cell(9))
    space = '"urn:schemas-microsoft-com:office:spreadsheet"'
    table = "".join(f"<Row>{row}</Row>" for row in rows)
    book = f'<Workbook xmlns={space} xmlns:ss={space}><Worksheet ss:Name="s"><Table>{table}</Table></Worksheet>'
    found = read(f'<?xml version="1.0"?>\n{book}</Workbook>', missing="impute")
    assert found.values.tolist() == [[1.125, 2.5, 3], [4, 2.5, 6], [7, 2.5, 9]]


@pytest.mark.parametrize(
    "text",
    [
        *("(1,234.5)", "($1,234.50)", "$(1,234.5)", "$ (1,234.5)", "-$1234.5", "$-1234.5", "1,234.5-", "( 1234.5 )"),
        *("(1.234,5 €)", "1.234,50- €", "1 234,5 €-", "\u2212£1234.5", "1234.5\u2212", "\u20131234.5", "CHF 1'234.5-"),
        *("(1234.5%)", "(1234.5)%", "\uff081234.5\uff09"),
    ],
)
def test_negatives_in_accounts(text):
    assert read_numbers([text], None, None) == {text: -1234.5}


@pytest.mark.parametrize(
    "texts", [["(1"], ["-(1)"], ["(-1)"], ["-1-"], ["1-2"], ["(000)"], ["$1", "€2"], ["1-", "2+"], ["(1)", "(2)"]]
)
def test_what_only_looks_like_an_amount(texts):
    assert read_numbers(texts, None, None) == {}


def test_amounts_in_a_table(read):
    found = read('a;b\n(1);(2)\n($1,200);($0.50)\n$ -;$2.25\n"$3";$1\n')
    assert found.values.tolist() == [[-1200, -0.5], [0, 2.25], [3, 1]]
    assert found.notes[-1].text == "In 'a', 'b', numbers in brackets, such as ($1,200), count as negative."
    with pytest.raises(Undecided, match="decimals or thousands"):
        read('a,b\n"(1,200)",1\n5,2\n')


REDCAP = """study_no,redcap_event_name,redcap_repeat_instrument,redcap_repeat_instance,age,lab,pulse,labs_complete
7,base_arm_1,,,50,,,
7,base_arm_1,labs,1,,1.5,,2
7,base_arm_1,labs,2,,2.5,,2
7,visit_arm_1,,1,,,60,
7,visit_arm_1,,2,,,61,
9,base_arm_1,,,40,,,
9,base_arm_1,labs,1,,3.5,,0
9,visit_arm_1,,1,,,70,
"""


@pytest.mark.parametrize(
    "options", [{}, {"text": "drop", "missing": "impute"}, {"given": GivenMetadata(subjects="study_no")}]
)
def test_redcap_repeats_need_one_decision(options, read):
    with pytest.raises(Undecided, match="2 records take 8 rows") as caught:
        read(REDCAP, **options)
    found = read(REDCAP, **options, **caught.value.settings)
    assert (found.names, found.values.tolist()) == (["age", "lab", "pulse"], [[50, 1.5, 60], [40, 3.5, 70]])
    assert found.ids == ["7", "9"]
    assert read(REDCAP, repeats="last").values.tolist() == [[50, 2.5, 61], [40, 3.5, 70]]


def test_redcap_events_may_stay_as_visits(read):
    events = "record_id,redcap_event_name,x\n1,a_arm_1,5\n1,b_arm_1,6\n2,a_arm_1,7\n2,b_arm_1,9\n"
    with pytest.raises(Undecided, match='subjects="record_id"'):
        read(events, text="drop")
    assert read(events, given=GivenMetadata(subjects="record_id"), text="drop").values.tolist() == [[5], [6], [7], [9]]
    with pytest.raises(ValueError, match="is for a REDCap export"):
        read(FRAME.to_csv(), repeats="first")


def test_stray_cells_in_xlsx_cost_nothing(read, tmp_path):
    with pytest.raises(ValueError, match="row 1048576: column 95 has a value and no name"):
        read(TABLES / "stray-cell.xlsx")
    book = openpyxl.Workbook()
    for row in [list(FRAME), *FRAME.to_numpy().tolist()]:
        book.active.append(row)
    book.active["XFD1048576"], book.active["XFD2"].number_format = "checked by me", "0.0"
    # The name of a workbook is no matter.
    book.save(tmp_path / "t.csv")
    found = read(tmp_path / "t.csv")
    assert found.values.tolist() == VALUES and "line 1048576" in found.notes[0].text


def test_a_far_value_in_ods_is_refused_at_once_and_far_formatting_is_not(read, tmp_path):
    def book(last):
        one = '<table:table-cell office:value-type="float" office:value="1"/>'
        far = '<table:table-cell table:number-columns-repeated="90"/>'
        rows = f"<table:table-row>{one * 2}</table:table-row>" * 2
        rows += f'<table:table-row table:number-rows-repeated="999997">{far}</table:table-row>'
        rows += f"<table:table-row>{far}{one * last}</table:table-row>"
        with zipfile.ZipFile(tmp_path / "t.ods", "w") as archive:
            archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
            archive.writestr("content.xml", f'<x><table:table table:name="s">{rows}</table:table></x>')
        return tmp_path / "t.ods"

    assert read(book(0), header_line=0).values.tolist() == [[1, 1], [1, 1]]
    with pytest.raises(ValueError, match="row 1,000,000 and column CM, so a sheet spans 91,000,000 cells"):
        read(book(1))


@pytest.mark.parametrize("key", ["ids", "features", "notes"])
def test_an_array_of_objects_is_named(key, tmp_path):
    np.savez(tmp_path / "x.npz", **{"features": np.eye(2), key: np.array(["a", "b"], object)})
    with pytest.raises(ValueError, match=f"the array '{key}' holds pickled.*dtype=str"):
        read_array(tmp_path / "x.npz")
