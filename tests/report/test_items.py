"""What a report shows of the items: members, text, thumbnails, and where they are read from."""

import base64
import html
import io
import os
import pickle
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from PIL import Image
from scipy.spatial.distance import cdist

import dsubmod as ds
from dsubmod.cli.main import main
from dsubmod.optimize.model import model_of
from dsubmod.report import Report, findings, maps, members
from dsubmod.report.columns import ShownColumn, open_shown
from dsubmod.report.previews import read_previews
from dsubmod.sources import open_ground_set
from dsubmod.sources.arrays import MemoryGround
from dsubmod.sources.ingestion import write_ground_set

N = 240
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 6)).astype(np.float32)
TEXTS = [f"text {row}." for row in range(N)]


def encoded(image, kind="png", **options):
    content = io.BytesIO()
    image.save(content, kind, **options)
    return content.getvalue()


def square(row):
    """An image whose red is its row."""
    return encoded(Image.new("RGB", (4, 4), (row, 0, 0)))


def preview(cell):
    return read_previews(ShownColumn(lambda rows: iter([cell])), [0])[0]


def rows_shown(data, show, rows=(0, 7, 99, 100, 101, N - 1)):
    """Whether each row gets its own image."""
    ground = open_ground_set(data)
    found = read_previews(open_shown(show, ground, N), rows)
    return [found[row].image and found[row].pixels()[0, 0, 0] for row in rows] == list(rows)


def notebook_page(report):
    return html.unescape(re.search('<iframe sandbox srcdoc="([^"]*)"', report._repr_html_())[1])


@pytest.fixture(scope="module")
def table():
    images = [{"bytes": square(row), "path": f"{row}.png"} for row in range(N)]
    plain = [image["bytes"] for image in images]
    return pa.table({"embedding": list(X), "image": images, "plain": plain})


@pytest.mark.parametrize(
    "function",
    [
        lambda: ds.FacilityLocation(X),
        lambda: ds.FacilityLocation(np.round(X[:, :3]), metric="euclidean"),
        lambda: ds.FacilityLocation(scipy.sparse.csr_array(np.abs(X)), metric="dot"),
        lambda: ds.FacilityLocation(X, weights=np.arange(N) / 7),
        lambda: ds.FacilityLocation(X, n_neighbors=3),
        lambda: ds.FacilityLocation(kernel=np.exp(-cdist(X, X))),
        lambda: ds.Clustered(ds.FacilityLocation(X), np.arange(N) % 3),
        lambda: ds.Modular(np.ones(N)) + ds.GraphCut(X),
    ],
    ids=["cosine", "copies", "sparse", "weighted", "knn", "kernel", "clustered", "sum"],
)
def test_members_are_those_of_the_assignment(function):
    function, rows = function(), np.random.default_rng(1).permutation(N)[:60]
    picks = ds.Selection(rows, np.ones(60), 60, function=function)
    found = members.find_members(model_of(function), rows, 5, seed=0)
    assert found.weights == pytest.approx(picks.weights()[:5])
    assert any(found.examples)
    for pick, examples in zip(rows, found.examples, strict=False):
        others = set(np.flatnonzero(picks.assignment() == pick)) - set(rows[:5])
        assert set(examples) <= others
        assert len(examples) == min(len(others), members.N_EXAMPLES)


class Counted(MemoryGround):
    """Notes how many cells are asked for."""

    def values_raw(self, column, indices):
        self.reads.append((column, self.n_items if indices is None else len(indices)))
        return super().values_raw(column, indices)


def test_large_data_is_sampled_and_only_the_cells_shown_are_read():
    n = 200_000
    vectors = np.random.default_rng(0).standard_normal((n, 4), np.float32)
    columns = {"text": np.arange(n), "label": np.arange(n) % 3, "cost": np.ones(n)}
    ground = Counted(vectors, "data", None, columns)
    ground.reads = []
    picks = ds.Selection(np.arange(60), np.ones(60), 60, function=ds.FacilityLocation(ground))
    report = Report(picks, show="text", labels="label", costs="cost")
    estimates = re.findall("≈ ([0-9,]+)", notebook_page(report))
    assert max(count for _, count in ground.reads) <= 50 * 7
    exact = np.bincount(cdist(vectors, vectors[:60], "cosine").argmin(axis=1))[:50]
    assert [int(text.replace(",", "")) for text in estimates] == pytest.approx(exact, rel=0.2)
    picks.weights()  # Once they are known, there is nothing to estimate.
    assert f">{exact[0]:,}<" in notebook_page(report)


def test_labels_beyond_the_limit_are_summed_and_common_ones_still_counted(monkeypatch):
    monkeypatch.setattr(findings, "_MOST_LABELS", 2_000)
    labels = np.minimum(np.arange(70_000), 60_000)
    shares = findings.count_labels(labels, np.array([5, 59_999]), seed=0)
    assert (shares.names[0], shares.n_items[0]) == ("60000", 10_000)
    assert (shares.n_labels, shares.has_more, shares.n_labels_picked) == (2_000, True, 2)
    assert (shares.n_items.sum(), shares.n_picks.sum()) == (70_000, 2)


def test_the_embedded_column_is_shown_by_default_and_never_taken_for_a_path(tmp_path):
    (tmp_path / "a.png").write_bytes(square(1))
    texts = [f"<b>{row}\u202e" if row % 2 else str(tmp_path / "a.png") for row in range(N)]
    plain = ds.FacilityLocation(MemoryGround(X, "data", None, {"body": texts}))
    assert Report(ds.Selection([3, 8], [2, 1], 3, function=plain))._repr_html_() is None
    store = ds.ingest(
        pa.table({"body": texts}),
        tmp_path / "data.zarr",
        embed="body",
        model=lambda some: X[list(map(texts.index, some))],
    )
    picks = ds.Selection([3, 8], [2, 1], 3, function=ds.FacilityLocation(store))
    for page in (picks._repr_html_(), notebook_page(Report(picks))):
        assert "&lt;b&gt;3\\u202e<" in page
        assert "a.png<" in page
        assert "<img" not in page
    assert "&lt;b" not in notebook_page(Report(picks, show="id"))


def test_text_is_cut_and_its_unseen_characters_are_spelled_out():
    assert preview("a\x00\x1b[2J\n\t b\u2067\ud800 שלום").text == r"a\x00\x1b[2J b\u2067\ud800 שלום"
    long = preview("x" * 1_000_000)
    assert (len(long.text), len(long.longer), long.note) == (200, 1500, "1,000,000 characters")
    for missing in (None, "", " ", np.nan, pd.NA, b"", {"bytes": None, "path": None}):
        assert preview(missing).note == "empty"
    assert preview("either/or").text == "either/or"


def test_a_thumbnail_is_small_upright_and_without_the_files_other_content():
    image, exif = Image.new("RGB", (1200, 600), "red"), Image.Exif()
    image.paste("blue", (600, 0, 1200, 600))
    exif[0x0112], exif[0x010E] = 6, "secret"  # Turn clockwise; a description.
    found = preview(encoded(image, "jpeg", exif=exif, comment="secret") + b"secret")
    pixels = found.pixels()
    assert pixels.shape == (160, 80, 3)
    assert (pixels[10, 40].argmax(), pixels[150, 40].argmax()) == (0, 2)
    assert b"secret" not in base64.b64decode(found.image.partition(",")[2])


def test_each_form_of_an_image_gives_its_pixels():
    ramp = np.arange(0, 256, 5, np.uint8)[None].repeat(9, axis=0)
    image = Image.fromarray(ramp)
    text = base64.b64encode(encoded(image)).decode()
    forms = [image, ramp, ramp / 255, np.stack([ramp] * 3), text, f"data:image/png;base64,{text}"]
    forms += [encoded(image, kind) for kind in ("png", "gif", "bmp", "tiff")]
    forms += [encoded(Image.fromarray(ramp.astype(np.uint16) * 257))]
    for form in forms:
        assert (preview(form).pixels() == ramp[..., None]).all()
    assert preview(encoded(Image.new("RGBA", (2, 2)))).pixels().min() > 200


def test_what_is_no_usable_image_gets_a_note_and_none_of_its_content(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    svg = b'<svg xmlns="http://www.w3.org/2000/svg"><script>secret</script></svg>'
    noise = encoded(Image.fromarray(RNG.integers(256, size=(50, 50), dtype=np.uint8)))
    files = {"a.svg": svg, "b.png": b"secret", "c.txt": b"secret", "e.png": b""}
    files["d.png"] = encoded(Image.new("L", (2, 2)), "eps")
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    os.mkfifo("pipe.png")
    (tmp_path / "real.png").write_bytes(square(1))
    expected = [
        *((cell, "not an image") for cell in (svg, "a.svg", "b.png", "./c.txt", "d.png")),
        (noise[:500], "damaged"),
        (encoded(Image.new("1", (8_000, 8_000))), "too large an image (8,000 x 8,000)"),
        (np.zeros((9, 9, 9)), "no image"),
        ("e.png", "empty file"),
        *((cell, "no such file") for cell in ("gone.jpg", "pipe.png", "a\0.png")),
        *((f"{start}{tmp_path}/real.png", "not fetched") for start in ("file://", "/")),
        ("memory://images/a.jpg?size=2", "not fetched"),
    ]
    for cell, reason in expected:
        found = preview(cell)
        assert reason in found.note
        assert not found.image
        assert "secret" not in repr(found)


@pytest.mark.parametrize("suffix", ["parquet", "arrow"])
def test_image_bytes_are_read_from_the_files_that_were_ingested(tmp_path, table, suffix):
    files = [tmp_path / f"{name}.{suffix}" for name in "ab"]
    for file, part in zip(files, (table[:100], table[100:]), strict=True):
        if suffix == "parquet":
            pq.write_table(part, file, row_group_size=30)
        else:
            pyarrow.feather.write_feather(part, file, chunksize=30)
    store = tmp_path / "data.zarr"
    assert ds.ingest(files[0], store).notes[0].endswith("other columns: 'image.path'")
    ds.ingest(files[1], store, append=True)
    for show in ("image", "image.bytes", "plain"):
        assert rows_shown(store, show)
    assert rows_shown(files, "image")
    os.utime(files[0], (0, 0))  # As after a copy: the content decides.
    assert rows_shown(store, "image")
    files[1].write_bytes(files[0].read_bytes())
    with pytest.raises(ValueError, match=f"b.{suffix} has changed"):
        rows_shown(store, "image")
    files[0].unlink()
    with pytest.raises(ValueError, match=f"it has: 'image.path'.*a.{suffix} is gone"):
        rows_shown(store, "image")


def test_image_bytes_in_memory_are_shown_but_not_pickled(table):
    frame = table.to_pandas().set_axis(np.arange(N)[::-1])
    for data in (table, frame):
        assert rows_shown(data, "image")
        assert rows_shown(data, "plain")
        assert rows_shown(X, data["image"])
        assert b"PNG" not in pickle.dumps(open_ground_set(data))


def test_relative_paths_start_at_their_own_files_folder(tmp_path):
    for folder, rows in ((tmp_path / "a", range(100)), (tmp_path / "b", range(100, N))):
        folder.mkdir()
        names = [f"{row - rows[0]}.png" for row in rows]  # Both folders have a 0.png.
        for name, row in zip(names, rows, strict=True):
            (folder / name).write_bytes(square(row))
        images = pa.array(
            [{"bytes": None, "path": name} for name in names],
            pa.struct({"bytes": pa.binary(), "path": pa.string()}),
        )
        part = pa.table({"embedding": list(X[rows]), "file": names, "image": images})
        pq.write_table(part, folder / "rows.parquet")
    ds.ingest(f"{tmp_path}/*/rows.parquet", tmp_path / "data.zarr")
    for data in (f"{tmp_path}/*/rows.parquet", tmp_path / "data.zarr"):
        assert rows_shown(data, "file")
        assert rows_shown(data, "image")


def test_the_command_shows_each_item_in_its_place(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    np.save("texts.npy", TEXTS)
    picks = ds.select(X, 60)
    picks.save("picks.csv")
    assert main("report x.npy --picks picks.csv --show texts.npy -o r.html".split()) == 0  # noqa: SIM905
    page = (tmp_path / "r.html").read_text("utf-8")

    def lines(section):
        part = re.search(f'<section id="{section}".*?</section>', page, re.DOTALL)[0]
        for line in re.findall("<tr>\n.*?</tr>", part, re.DOTALL):
            figure = float(re.search(r'<td class="number">([\d.]+)', line)[1])
            yield figure, *map(int, re.findall(r"text (\d+)\.", line))

    distances = cdist(X, X[picks.indices], "cosine")
    nearest = picks.indices[distances.argmin(axis=1)]
    shown = list(lines("picks"))
    assert [line[1] for line in shown] == picks.indices[:50].tolist()
    for weight, pick, *examples in shown:
        assert weight == (nearest == pick).sum()
        assert nearest[examples].tolist() == [pick] * min(3, int(weight) - 1)
    worst = np.argsort(-distances.min(axis=1))[:10]
    assert [line[1:] for line in lines("worst")] == [(row, nearest[row]) for row in worst]


def test_a_workflow_shows_images_from_its_input(tmp_path, table):
    pq.write_table(table, tmp_path / "data.parquet")
    flow = 'input = "data.parquet"\n'
    flow += '[selection.a]\nbudget = 2\noutput = "a.csv"\nreport = "a.html"\n'
    (tmp_path / "flow.toml").write_text(flow + 'show = "picture"')
    assert main(["run", str(tmp_path / "flow.toml")]) == 2
    assert not (tmp_path / "a.csv").exists()
    (tmp_path / "flow.toml").write_text(flow + 'show = "image"')
    assert main(["run", str(tmp_path / "flow.toml")]) == 0
    first = re.search(
        'src="data:image/png;base64,([^"]*)', (tmp_path / "a.html").read_text("utf-8")
    )
    pixel = Image.open(io.BytesIO(base64.b64decode(first[1]))).getpixel((0, 0))
    assert pixel == (ds.load_selection(tmp_path / "a.csv").indices[0], 0, 0)


def test_a_wrong_show_is_refused_before_the_selection(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_ground_set("data.zarr", X, columns={"text": TEXTS})
    np.save("short.npy", TEXTS[:5])
    np.save("pickled.npy", np.array(TEXTS, object))
    for flags, complaint in [
        ("--show text", "is for --report"),
        ("--show body --report r.html", "it has: 'text'"),
        ("--show short.npy --report r.html", "240 entries"),
        ("--show pickled.npy --report r.html", "not a .npy file of numbers or text"),
    ]:
        assert main(f"select data.zarr --budget 3 -o picks.csv {flags}".split()) == 2
        assert complaint in capsys.readouterr().err
    assert not os.path.exists("picks.csv")
    with pytest.raises(TypeError, match="show must be"):
        Report(ds.select(X, 2), show=True)


def test_the_map_shows_topics_that_components_miss_and_is_dropped_for_noise():
    topics = np.arange(N) % 20
    noise = np.random.default_rng(2).normal(size=(N, 200))

    def lay_out(vectors):
        report = Report(ds.Selection(np.arange(20), np.ones(20), 20), vectors)
        return maps.lay_out(report._vectors, report._metric, np.arange(20), seed=0)

    found = lay_out(noise + 12 * np.eye(20, 200)[topics])
    assert found.is_telling
    assert found.explained < 0.1
    nearest = cdist(found.item_points, found.pick_points).argmin(axis=1)
    assert np.mean(nearest == topics[found.items]) > 0.9
    assert not lay_out(noise).is_telling
