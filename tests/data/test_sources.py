import bz2
import csv
import gzip
import io
import json
import lzma
import tarfile

import numpy as np
import pyarrow as pa
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import parquet

from lrplan.data import DataError
from lrplan.data.sources import readers
from lrplan.data.sources.files import SourceFile
from lrplan.data.store.manifest import SourceSettings

TEXTS = [
    "plain",
    'a, "b"; c',
    "2024-01-02",
    "007",
    "NA",
    " naïve 字 🙂 ",
    "a\u2028b\x0cc",
    "x <|endoftext|> y",
]


def jsonl(texts):
    return "".join(json.dumps({"text": text}, ensure_ascii=False) + "\n" for text in texts).encode()


def table(texts, delimiter=",", header="text"):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows([("id", header), *enumerate(texts)])
    return text.getvalue().encode()


def columnar(texts, kind):
    content, rows = io.BytesIO(), pa.table({"id": list(range(len(texts))), "text": texts})
    if kind == "parquet":
        parquet.write_table(rows, content, row_group_size=3)
    else:
        with getattr(pa.ipc, kind)(content, rows.schema) as writer:
            writer.write_table(rows, max_chunksize=3)
    return content.getvalue()


def tarred(name, content):
    archive, member = io.BytesIO(), tarfile.TarInfo(name)
    member.size = len(content)
    with tarfile.open(fileobj=archive, mode="w") as tar:
        tar.addfile(member, io.BytesIO(content))
    return archive.getvalue()


RECORDS = [{"text": text, "meta": {"n": n} if n % 2 else [str(n)]} for n, text in enumerate(TEXTS)]
LINES = "\n".join(TEXTS).encode()
FILES = {
    "a.jsonl": jsonl(TEXTS),
    "a.jsonl.gz": gzip.compress(jsonl(TEXTS)),
    "a.jsonl.zst": zstandard.compress(jsonl(TEXTS)),
    "frames.jsonl.zst": zstandard.compress(jsonl(TEXTS[:3])) + zstandard.compress(jsonl(TEXTS[3:])),
    "a.jsonl.bz2": bz2.compress(jsonl(TEXTS)),
    "A.JSONL.XZ": lzma.compress(jsonl(TEXTS)),
    "a.jsonl.zst.tar": tarred("2020-01.jsonl.zst", zstandard.compress(jsonl(TEXTS))),
    "lines.json.gz": gzip.compress(jsonl(TEXTS)),
    "array.json": json.dumps(RECORDS, indent=1).encode(),
    "strings.json": json.dumps(TEXTS).encode(),
    "wrapped.json": json.dumps({"version": 1, "data": RECORDS}, indent=1).encode(),
    "wrapped-in-one-line.json": json.dumps({"data": RECORDS}).encode(),
    "fields.jsonl": "\n".join(map(json.dumps, RECORDS)).encode(),
    "windows.jsonl": b"\xef\xbb\xbf\r\n" + jsonl(TEXTS).replace(b"\n", b"\r\n \r\n"),
    "utf16.jsonl": jsonl(TEXTS).decode().encode("utf-16"),
    "a.parquet": columnar(TEXTS, "parquet"),
    "stream.arrow": columnar(TEXTS, "new_stream"),
    "file.arrow": columnar(TEXTS, "new_file"),
    "a.csv": table(TEXTS),
    "excel.csv": b"\xef\xbb\xbfsep=;\r\n" + table(TEXTS, ";", "Text ").replace(b"\n", b"\r\n") + b";\r\n",
    "spaced.csv": b"id, text\n" + "".join('1, "{}"\n'.format(t.replace('"', '""')) for t in TEXTS).encode(),
    "a.tsv": table(TEXTS, "\t"),
    "a.txt": LINES,
    "windows.txt": b"\xef\xbb\xbf" + LINES.replace(b"\n", b"\r\n\r\n") + b"\r\n",
    "a [1].txt.gz": gzip.compress(LINES),
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_of_the_same_documents_gives_the_same_tokens_and_no_copy(shop, name):
    assert shop.read(shop.file(f"in/{name}", FILES[name])) == TEXTS
    assert list(shop.contents("in")) == [name]


def test_several_files_are_merged_alike_in_every_format(shop):
    for n in range(3):
        texts = shop.texts(30, f"file{n}")
        shop.file(f"zst/{n}.jsonl.zst", zstandard.compress(jsonl(texts)))
        shop.file(f"parquet/{n}.parquet", columnar([None, *texts, ""], "parquet"))
        shop.file(f"text/{n}.txt", "\n".join(texts))
    for name in ("zst", "parquet", "text"):
        shop.prepare(shop.folder / name, f"{name}-store", val_fraction=None)
    assert (
        shop.tokens_on_disk("zst-store")
        == shop.tokens_on_disk("parquet-store")
        == shop.tokens_on_disk("text-store")
    )


@given(st.lists(st.text(), max_size=8), st.sampled_from([None, 2]), st.integers(1, 40))
def test_a_json_array_is_read_alike_wherever_the_buffer_ends(module_shop, texts, indent, buffer):
    path = module_shop.file(
        "a.json", json.dumps([{"n": -1.5e10, "text": t, "ok": False} for t in texts], indent=indent)
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(readers, "BUFFER", buffer)
        rows = list(readers.read_rows(SourceFile(str(path), path.name, 0, "json"), SourceSettings([])))
    assert rows == ["" if text.isspace() else text for text in texts]


def test_plain_text_can_be_cut_into_lines_paragraphs_or_not_at_all(shop):
    path = shop.file("a.txt", "one\r\n two\r\n\r\n\r\nthree\r\n")
    assert shop.read(path) == ["one", " two", "three"]
    assert "--text-unit" in shop.notes[0]
    assert shop.read(path, text_unit="paragraph") == ["one\n two", "three"]
    assert shop.read(path, text_unit="file") == ["one\n two\n\n\nthree\n"]
    assert shop.read(shop.file("wiki.train.raw", "a\nb"), text_unit="line") == ["a", "b"]


def test_empty_and_null_texts_are_skipped_and_counted(shop):
    store = shop.prepare(
        shop.file("a.jsonl", jsonl(["", "a", None, " \n", "b", float("nan")])), val_fraction=0
    )
    assert shop.documents(store) == ["a", "b"]
    assert store.manifest.reading.skipped == {"empty": 4, "broken_rows": 0, "broken_files": 0}


BROKEN_ROWS = {
    "json.jsonl": (b'{"text": "a"}\n{"text": "cut\n{"text": "b"}', "line 2.*not valid JSON"),
    "column.jsonl": (b'{"text": "a"}\n{"body": "x"}\n{"text": "b"}', "line 2.*--text-column"),
    "number.json": (b'[{"text": "a"}, {"text": 5}, {"text": "b"}]', "row 2.*not a string"),
    "surrogate.jsonl": (b'{"text": "a"}\n{"text": "\\ud83d"}\n{"text": "b"}', "line 2.*UTF-8"),
    "latin.txt": (b"a\n\ncaf\xe9\nb", "line 3.*UTF-8"),
    "commas.csv": (b"text\na\nx, y\nb", "line 3.*needs quotes"),
    "bytes.parquet": (columnar([b"a", b"\xff", b"b"], "parquet"), "row 2.*UTF-8"),
}


@pytest.mark.parametrize("name", BROKEN_ROWS)
def test_a_broken_row_is_named_or_skipped_and_counted(shop, name):
    content, message = BROKEN_ROWS[name]
    with pytest.raises(DataError, match=f"{name}, {message}"):
        shop.prepare(shop.file(name, content), val_fraction=0)
    store = shop.prepare(shop.folder / name, val_fraction=0, skip_broken=True)
    assert shop.documents(store) == ["a", "b"]
    assert store.manifest.reading.skipped["broken_rows"] == 1


@pytest.mark.parametrize(
    "name",
    ["a.jsonl.gz", "a.jsonl.zst", "a.jsonl.bz2", "a.parquet", "stream.arrow", "file.arrow", "array.json"],
)
def test_a_cut_off_file_is_named_or_skipped_and_counted(shop, name):
    sources = [shop.jsonl("good.jsonl", ["good"]), shop.file(name, FILES[name][:-20])]
    with pytest.raises(DataError, match=f"{name} is broken"):
        shop.prepare(sources, val_fraction=0)
    store = shop.prepare(sources, val_fraction=0, skip_broken=True)
    assert {"good"} <= set(shop.documents(store)) <= {"good", *TEXTS}
    assert store.manifest.reading.skipped["broken_files"] == 1


def test_a_file_that_cannot_be_read_is_never_skipped(shop):
    text = shop.corpus(files=70, each=2)
    with pytest.raises(DataError, match="Cannot read"):
        shop.prepare(
            text, skip_broken=True, progress=lambda _: text.exists() and text.rename(shop.folder / "away")
        )


def test_a_local_copy_gives_its_training_files_alone(shop):
    for name in (
        "train/chunk1/example_train_0",
        "validation/chunk1/example_holdout_0",
        "test/chunk1/example_0",
    ):
        shop.file(f"copy/{name}.jsonl.zst", zstandard.compress(jsonl([name.partition("/")[0]])))
    for name in ("README.md", "load.py", ".cache/a.json", "dataset_info.json", "logo.png"):
        shop.file(f"copy/{name}", "not data")
    copy = shop.folder / "copy"
    assert shop.read(copy) == shop.read(f"{copy}/**/*.zst") == shop.read(f"{copy}/tr*") == ["train"]
    assert shop.read(copy, split="validation") == shop.read(f"{copy}/validation/*/*.zst") == ["validation"]
    assert any("Left out 2 validation or test" in note for note in shop.notes)


def test_one_txt_file_does_not_hide_the_other_plain_text_of_its_folder(shop):
    for name in ("a.md", "b.py", "requirements.txt"):
        shop.file(f"in/{name}", name)
    assert sorted(shop.read(shop.folder / "in")) == ["a.md", "b.py", "requirements.txt"]


def test_a_file_beside_its_compressed_copy_is_not_read_twice(shop):
    paths = [shop.file(f"in/{name}", FILES[name]) for name in ("a.jsonl", "a.jsonl.zst")]
    with pytest.raises(DataError, match=r"a\.jsonl\.zst looks like a copy"):
        shop.read(shop.folder / "in")
    assert shop.read(f"{shop.folder}/in/*.zst") == TEXTS
    assert sorted(shop.read(paths)) == sorted(2 * TEXTS)


def test_a_folder_that_datasets_saved_is_read(shop):
    import datasets

    datasets.Dataset.from_dict({"text": TEXTS}).save_to_disk(shop.folder / "saved")
    assert shop.read(shop.folder / "saved") == TEXTS


def test_a_file_named_twice_is_read_once_and_a_store_inside_its_source_is_not_read(shop):
    path = shop.jsonl("in/a.jsonl", TEXTS)
    (shop.folder / "in/loop").symlink_to(path.parent)
    shop.prepare([path, path.parent], "in/store", val_fraction=0, max_tokens=5)
    assert shop.documents(shop.prepare([path, path.parent], "in/store", val_fraction=0)) == TEXTS


@pytest.mark.parametrize("source", ["absent", "in/absent", "absent/a.jsonl", "in/*.parquet", "./a/b"])
def test_a_mistyped_path_is_not_taken_for_a_name_on_the_hub(shop, monkeypatch, source):
    shop.jsonl("in/a.jsonl", TEXTS)
    monkeypatch.chdir(shop.folder)
    monkeypatch.setattr("lrplan.data.sources.hub.pin", None)
    with pytest.raises(DataError, match="There is no file or folder"):
        shop.prepare(source)


IDS = np.random.default_rng(0).integers(0, 257, 5000)


def llmc(ids, magic=20240520, dtype="<u2"):
    return np.array([magic, 1, len(ids), *[0] * 253], "<i4").tobytes() + ids.astype(dtype).tobytes()


def npy(ids):
    content = io.BytesIO()
    np.save(content, ids)
    return content.getvalue()


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("bin", lambda ids: ids.astype("<u2").tobytes()),
        ("bin", llmc),
        ("bin", lambda ids: llmc(ids, 20240801, "<u4")),
        ("npy", npy),
        ("npy", lambda ids: npy(ids.astype(">i4").reshape(-1, 100))),
    ],
)
def test_token_files_are_taken_as_they_are_with_their_own_split(shop, suffix, write):
    for name, ids in {"x_train_1": IDS[:2000], "x_train_2": IDS[2000:4000], "x_val_0": IDS[4000:]}.items():
        shop.file(f"in/{name}.{suffix}", write(ids))
    first = shop.prepare(shop.folder / "in", val_fraction=None, max_tokens=100)
    store = shop.prepare(shop.folder / "in", val_fraction=None)
    assert store.read("train", 0, store.train_tokens).tolist() == IDS[:4000].tolist()
    assert first.read("val", 0, first.val_tokens).tolist() == IDS[4000:].tolist()


def test_a_token_file_without_a_split_is_split_by_document(shop):
    texts = shop.texts(200)
    store = shop.prepare(shop.file("a.npy", npy([i for text in texts for i in (*text.encode(), 256)])))
    val = shop.documents(store, "val")
    assert 5 < len(val) < 40
    assert shop.documents(store) == [text for text in texts if text not in val]


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("a.bin", llmc(IDS), {"tokenizer": None}, "Name the tokenizer"),
        ("a.bin", llmc(IDS + 1), {}, "holds the id 257"),
        ("a.bin", llmc(IDS)[:-2], {}, "says 5,000 tokens"),
        ("a.bin", IDS.astype("<u4").tobytes(), {}, "wider type"),
        ("a.npy", npy(IDS / 2), {}, "must be integers"),
        ("a.npy", npy(np.array([{}])), {}, "must be integers"),
    ],
    ids=range(6),
)
def test_token_files_that_would_be_misread_are_refused(shop, name, content, options, message):
    with pytest.raises(DataError, match=message):
        shop.prepare(shop.file(name, content), **options)
