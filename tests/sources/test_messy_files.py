"""Text files as people save them: the clean file's result, or a message that names the cause."""

import csv
import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from dsubmod.sources import open_ground_set
from dsubmod.sources.readers import text as text_reader
from dsubmod.sources.readers.options import ColumnWarning

pytestmark = pytest.mark.usefixtures("small_chunks")

IDS, LABELS = ["007", "1e5", "café"], [2, 0, 2]
VECTORS = [[0.5, -1.25, 1200.5], [2.0, 0.125, -3.0], [-0.75, 4.5, 0.25]]
CLEAN = "id,label,x0,x1,x2\n007,2,0.5,-1.25,1200.5\n1e5,0,2,0.125,-3\ncafé,2,-0.75,4.5,0.25\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, *LINES = CLEAN.splitlines()
BARE = "0.5,-1.25,1200.5\n2.0,0.125,-3\n-0.75,4.5,0.25\n"
RECORDS = [{"id": i, "label": n, "v": v} for i, n, v in zip(IDS, LABELS, VECTORS, strict=True)]
JSON_LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)


def cells(spell):
    rows = (f'{r["id"]},{r["label"]},"{spell(r["v"])}"\n' for r in RECORDS)
    return "id,label,embedding\n" + "".join(rows)


def each_line(change, text=CLEAN):
    return "".join(change(line) + "\n" for line in text.splitlines())


def quote_all(text, old, new):
    return each_line(lambda line: '"' + line.replace(old, f'"{new}"') + '"', text)


@pytest.fixture
def read(tmp_path):
    def read(content, name="a.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_ground_set(path, **options)

    return read


def assert_clean(ground):
    assert ground.read(0, 9).tolist() == VECTORS
    assert ground.ids([0, 1, 2]).tolist() == IDS
    assert ground.column("label").tolist() == LABELS


SAVED = {
    "as is": str,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without bom": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last newline": str.rstrip,
    "ctrl-z": lambda text: text + "\x1a",
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n \n"),
    "comment": lambda text: "# exported today\n" + text,
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("way", SAVED)
def test_ways_to_save_text(way, read):
    assert_clean(read(SAVED[way](CLEAN)))
    assert_clean(read(SAVED[way](JSON_LINES), "a.jsonl"))


TABLES = {
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",", "   "),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": quote_all(EUROPEAN, ";", ","),
    "thousands points": EUROPEAN.replace("1200", "1.200"),
    "thousands spaces": EUROPEAN.replace("1200", "1\u202f200"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Embeddings, March 2024\n\n" + CLEAN,
    "preamble": "Rows,3\nVersion,1.5\n\n" + CLEAN,
    "padded title": "Embeddings;;;;\n;;;;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("\n1e5", "\n,,,,\n1e5") + ",,,,\n",
    "trailing delimiters": each_line(lambda line: line + ",,"),
    "trailing delimiters in rows": CLEAN.replace("5\n", "5,\n"),
    "spaces": CLEAN.replace(",", " , "),
    "spaces before quotes": quote_all(CLEAN, ",", ", "),
    "capitals": CLEAN.replace("id", "ID").replace("x", "X"),
    "pandas index": f",{HEADER}\n" + "".join(f"{i},{line}\n" for i, line in enumerate(LINES)),
    "pandas index as id": CLEAN.replace("id", ""),
    "pandas column numbers": CLEAN.replace("x", ""),
    "R row names": CLEAN.replace("id,", ""),
    "column order": each_line(lambda line: ",".join(reversed(line.split(",")))),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "negatives in brackets": re.sub(r"-([\d.]+)", r"(\1)", CLEAN),
    "trailing minus": re.sub(r"-([\d.]+)", r"\1-", CLEAN),
    "full-width digits": CLEAN.replace("4.5", "\uff14\uff0e\uff15"),
    "exponents": CLEAN.replace("1200.5", "+1.2005E+03"),
    "json cell": cells(json.dumps),
    "numpy cell": cells(lambda v: str(np.array(v)).replace(" ", "\n ", 1)),
    "numpy scalars cell": cells(lambda v: list(np.float32(v))),
    "numpy repr cell": cells(lambda v: repr(np.float32(v))),
    "postgres cell": cells(lambda v: "{" + ",".join(map(str, v)) + "}"),
    "bare cell": cells(lambda v: " ".join(map(str, v))),
    "decimal comma cell": cells(lambda v: str(v).replace(",", ";").replace(".", ",")),
    "unquoted cell": "id;label;v\n" + "".join("{id};{label};{v}\n".format(**r) for r in RECORDS),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("way", TABLES)
def test_ways_to_write_a_table(way, read):
    assert_clean(read(TABLES[way]))


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(RECORDS),
        json.dumps(RECORDS, indent=2),
        "\n".join(json.dumps(record, indent=2) for record in RECORDS),
        JSON_LINES.replace("\n", "\n\ufeff", 1),
        "\n".join(json.dumps({**r, "v": list(map(str, r["v"]))}) for r in RECORDS),
        "\n".join(json.dumps({**r, "v": str(r["v"])}) for r in RECORDS),
        "\n".join(json.dumps({**r, "v": [r["v"]], "tokens": [1, 2]}) for r in RECORDS),
    ],
)
@pytest.mark.parametrize("block_bytes", [64, 1 << 20])
def test_ways_to_write_json(text, block_bytes, read, monkeypatch):
    monkeypatch.setattr(text_reader, "PIECE_BYTES", block_bytes)
    assert_clean(read(text, "a.json"))


@pytest.mark.filterwarnings("ignore:.*as a title")
@pytest.mark.parametrize(
    "text", [BARE, BARE.replace(",", " "), "0,1,2\n" + BARE, "# a,b,c\n" + BARE, "Title\n" + BARE]
)
def test_numbers_alone(text, read):
    assert read(text).read(0, 9).tolist() == VECTORS


def test_ids_without_a_header(read):
    text = "\n".join(LINES).replace("007", "a").replace("1e5", "b")
    with pytest.raises(ValueError, match="column 2 could be an id or a label"):
        read(text)
    ground = read(text, id_column="1", keep="2")
    assert (ground.read(0, 9).tolist(), ground.ids([0]).tolist()) == (VECTORS, ["a"])


def test_code_pages(read):
    with pytest.warns(ColumnWarning, match="line 4 is not UTF-8.*Windows-1252"):
        assert_clean(read(CLEAN.encode("cp1252")))
    russian = CLEAN.replace("café", "Москва").encode("cp1251")
    with pytest.raises(ValueError, match=r"line 4 is not UTF-8.*--encoding"):
        read(russian)
    assert read(russian, encoding="cp1251").ids([2]).tolist() == ["Москва"]


def test_ambiguous_files_take_an_option(read):
    text = "x0\tx1\n1,250\t2,500\n3,125\t4,000\n"
    with pytest.raises(ValueError, match=r"line 2.*'1,250'.*--decimal"):
        read(text)
    assert read(text, decimal=",").read(0, 1).tolist() == [[1.25, 2.5]]
    assert read(text, decimal=".").read(0, 1).tolist() == [[1250, 2500]]
    text = "0,1\n1,1\n0,0\n"
    with pytest.raises(ValueError, match="--header or --no-header"):
        read(text)
    assert [read(text, header=header).n_items for header in (True, False)] == [2, 3]
    assert_clean(read("a,b,c,d,e\n" + CLEAN, skip_rows=1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("0.125", ""), "line 3: column 'x1' is empty"),
        ("T\n\n" + CLEAN.replace("\nc", "\n\nc").replace("4.5", "NaN"), "line 7: .*'x1' holds NaN"),
        (CLEAN.replace("4.5", "n/a"), "line 4: column 'x1' holds 'n/a'"),
        (CLEAN.replace("4.5", "#DIV/0!"), "line 4: column 'x1' holds '#DIV/0!'"),
        (CLEAN.replace("4.5", "1e39"), "line 4.*too large for float32"),
        (EUROPEAN.replace("4,5", "4.5"), "line 4.*'4.5'.*--decimal"),
        (CLEAN.replace(",-3", ""), "line 3 .* has 4 cells, not 5"),
        (CLEAN.replace(",-3", ",-3,9"), "line 3 .* has 6 cells, not 5"),
        (CLEAN.replace("café", "007"), "line 4 repeats the id '007' of .*line 2"),
        (CLEAN.replace("1e5", " "), "line 3: the id 'id' is empty"),
        (CLEAN.replace("x1", "x0"), "two columns are named 'x0'"),
        (CLEAN.replace("1e5", '"1e5'), "line 3: a cell opens with a quote"),
        (CLEAN.replace("1e5", '"1e5').replace("café", '"ca"fé'), "line 3: a cell opens"),
        (CLEAN + CLEAN, "line 5: column 'x0' holds 'x0'"),
        (CLEAN.replace("\n", "\nname,class,m,m,kg\n", 1), "both look like a header"),
        ("id,x0,x1\na,,\nb,1,2\nc,3,4\n", "line 2: column 'x0' is empty"),
        ('id,v\na,failed\nb,"[1.5]"\nc,"[2.5]"\n', "lines 1 and 2 both look like a header"),
        (BARE.replace("-1.25", "oops"), "could be a header or an item"),
        (cells(json.dumps).replace(", -3.0", ""), "line 3: 'embedding' has 2 values, but .* 3"),
        (cells(json.dumps).replace("-1.25,", "..."), "line 2.*cut short"),
        (CLEAN.replace("café", "café\0"), "line 4 holds a NUL byte"),
        (CLEAN.encode() + b"\xff,1,1,1,1\n", "line 5 is not UTF-8"),
        (f"```csv\n{CLEAN}```\n", "line 6 .'```'. has 1 cells"),
        (HEADER, "no rows"),
        ("", "no rows"),
        ("x," * 200_000 + "\n", "above the limit of 101,000"),
        ('v\n"[' + "1.5," * 100_001 + '1]"\n', "above the limit of 100,000"),
    ],
    ids=lambda value: repr(value[-24:]),
)
def test_bad_tables_name_file_and_line(text, message, read):
    with pytest.raises(ValueError, match=rf"a\.csv.*{message}"):
        read(text)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-3.0]", "-3.0, 1]", "line 2: 'v' has 4 values"),
        ("-3.0", "null", "line 2: value 2 of 'v' is empty"),
        ("-3.0", "NaN", "line 2: value 2 of 'v' holds NaN"),
        ("-3.0", "true", "line 2: value 2 of 'v' holds 'true'"),
        ('"v": [2.0', '"w": [2.0', "several columns of vectors"),
        ("[2.0, 0.125, -3.0]", "null", "line 2: 'v' is empty"),
        ("-3.0]}", "-3.0],}", "line 2 is not valid JSON"),
        ('"id": "1e5", ', "", "line 2: the id 'id' is empty"),
        ('"label": 0', '"label": 0, "label": 1', "line 2.*'label' twice"),
        ('"label": 0', '"label": ' + "[" * 100_000, "line 2"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_json_names_file_and_line(old, new, message, read):
    with pytest.raises(ValueError, match=rf"a\.jsonl.*{message}"):
        read(JSON_LINES.replace(old, new), "a.jsonl")


@pytest.mark.parametrize("orient", ["columns", "index", "split"])
def test_a_table_in_one_json_object_is_not_one_item(orient, read):
    with pytest.raises(ValueError, match="whole table in one object"):
        read(pd.DataFrame(VECTORS).to_json(orient=orient), "a.json")


def test_an_endless_line_is_refused_without_reading_on(read):
    with pytest.raises(ValueError, match="line 1 is longer than the limit of 16 MiB"):
        read(b"1," * (11 << 20) + b"\0")


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (CLEAN.replace("label", "year"), "features: 'x0', 'x1', 'x2';.*other columns: 'year'"),
        ("serial,a,b\n7,0.5,1.5\n9,2.5,3.5\n", "features: 'serial', 'a', 'b'"),
        ("a,b,c\n0.5,1.5,$2.50\n2.5,3.5,$1\n", "features: 'a', 'b';.*other columns: 'c'"),
        ("a,,\nb,1.5,2.5\nc,3.5,4.5\n", "skipped 'a' as a title"),
        (CLEAN + "Total,4,1.75,3.375,1197.75\n", "line 5 begins with 'Total'"),
    ],
)
def test_a_guess_is_never_silent(text, note, read):
    with pytest.warns(ColumnWarning, match=note):
        read(text)


def test_types_of_kept_columns(read):
    text = "x0;x1;zip;cost;seen;country\n1;2;01234;1,5;TRUE;NA\n3;4;5;;false;DE\n"
    ground = read(text)
    assert "kept 'cost' as text" in read(text.replace("1,5", "$1.50"), "b.csv").notes[-1]
    assert ground.column("zip").tolist() == ["01234", "5"]
    np.testing.assert_array_equal(ground.column("cost"), [1.5, np.nan])
    assert ground.column("seen").tolist() == [True, False]
    assert ground.column("country").tolist() == ["NA", "DE"]


def test_json_fields_may_change_and_dates_stay_text(read, monkeypatch):
    monkeypatch.setattr(text_reader, "PIECE_BYTES", 100)
    records = [{"id": i, "v": [i, 1], "meta": {"day": "2024-03-01"}} for i in range(30)]
    records.append({"id": "x", "v": [0.5, 1], "extra": 2**64})
    ground = read("\n".join(map(json.dumps, records)), "a.jsonl")
    assert ground.read(29, 31).tolist() == [[29, 1], [0.5, 1]]
    assert ground.ids([29, 30]).tolist() == ["29", "x"]
    assert ground.column("meta.day")[-2:].tolist() == ["2024-03-01", ""]
    assert ground.column("extra")[-2:].tolist() == ["", str(2**64)]


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    texts=st.lists(st.text('a1é ,;\t"\n#[]'), min_size=3, max_size=12),
    delimiter=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    block_bytes=st.integers(30, 200),
)
@example(texts=["\n1\n", "", "1;1"], delimiter=",", quoting=csv.QUOTE_MINIMAL, block_bytes=30)
@example(texts=["", ";[", "\n1\n"], delimiter=",", quoting=csv.QUOTE_MINIMAL, block_bytes=35)
def test_what_the_csv_module_writes_is_read_back(
    tmp_path_factory, texts, delimiter, quoting, block_bytes
):
    texts = [f"t{text}t" for text in texts]
    content = io.StringIO()
    writer = csv.writer(content, delimiter=delimiter, quoting=quoting)
    writer.writerows([["x0", "text", "x1"], *([i + 0.5, t, -i] for i, t in enumerate(texts))])
    path = tmp_path_factory.getbasetemp() / "written.csv"
    path.write_bytes(content.getvalue().encode())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text_reader, "PIECE_BYTES", block_bytes)
        ground = open_ground_set(path)
    assert ground.read(0, 99).tolist() == [[i + 0.5, -i] for i in range(len(texts))]
    assert ground.column("text").tolist() == texts
