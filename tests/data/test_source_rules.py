"""What `prepare` reads, leaves out, refuses and reports."""

import bz2
import csv
import gzip
import io
import json
import lzma
import random
import subprocess
import sys
import tarfile
import zipfile

import numpy as np
import pyarrow as pa
import pytest
import zstandard
from pyarrow import parquet
from tokenizers import Tokenizer, models, pre_tokenizers, trainers

from lrplan.data import DataError, TokenStore
from lrplan.data.preparation import workers
from lrplan.data.sources import readers
from lrplan.data.sources.listing import list_files
from lrplan.data.store import tokenizer
from lrplan.data.store.manifest import SourceSettings

EOT = "<|endoftext|>"


def jsonl(texts):
    return "".join(json.dumps({"text": text}) + "\n" for text in texts).encode()


def as_parquet(texts, **options):
    content = io.BytesIO()
    parquet.write_table(pa.table({"text": texts}), content, **options)
    return content.getvalue()


def as_csv(texts, delimiter=","):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([("id", "text"), *enumerate(texts)])
    return text.getvalue().encode()


def as_tar(files):
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w") as tar:
        for name, data in files.items():
            member = tarfile.TarInfo(f"./{name}")
            member.size = len(data)
            tar.addfile(member, io.BytesIO(data))
    return content.getvalue()


def as_zip(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


ARCHIVES = {
    "a.tar": as_tar,
    "a.tar.gz": lambda files: gzip.compress(as_tar(files)),
    "a.TGZ": lambda files: gzip.compress(as_tar(files)),
    "a.tar.bz2": lambda files: bz2.compress(as_tar(files)),
    "a.tar.xz": lambda files: lzma.compress(as_tar(files)),
    "a.tar.zst": lambda files: zstandard.compress(as_tar(files)),
    "a.zip": as_zip,
}


@pytest.fixture
def corpus(shop):
    """More files than are open at once, in several formats, with all that a folder leaves out."""
    files = {f"c/part/{n}.txt": "\n".join(shop.texts(3, f"t{n}")).encode() for n in range(70, 0, -1)}
    return files | {
        "c/part-b.parquet": as_parquet(shop.texts(9, "p")),
        "c/z.jsonl.gz": gzip.compress(jsonl(shop.texts(9, "z"))),
        "c/empty.txt": b"",
        "c/validation.jsonl": jsonl(["held out"]),
        "c/README.md": b"about",
        "c/load.py": b"code",
        "c/.git/a.txt": b"hidden",
        "__MACOSX/c/part/._1.txt": b"\0\5\x16\7",
    }


@pytest.mark.parametrize("name", ARCHIVES)
def test_an_archive_gives_the_tokens_of_its_extracted_files_and_grows(shop, corpus, name):
    for path, content in corpus.items():
        shop.file(f"folder/{path}", content)
    folder = shop.prepare(shop.folder / "folder", "from-folder")
    assert sum(split.documents for split in folder.manifest.splits.values()) == 70 * 3 + 9 + 9
    archive = shop.file(f"in/{name}", ARCHIVES[name](corpus))
    shop.prepare(archive, max_tokens=5000)
    shop.prepare(archive)
    assert shop.tokens_on_disk("store") == shop.tokens_on_disk("from-folder")
    assert list(shop.contents("in")) == [name]


@pytest.mark.parametrize("name", ARCHIVES)
def test_a_cut_off_archive_is_refused_even_with_skip_broken(shop, name):
    content = ARCHIVES[name]({"a.jsonl": jsonl(shop.texts(2000))})
    with pytest.raises(DataError, match=f"archive .*{name} cannot be read"):
        shop.prepare(shop.file(name, content[: len(content) // 2]), skip_broken=True)


@pytest.mark.parametrize(("name", "compress"), [("a.tar", bytes), ("a.tar.gz", gzip.compress)])
def test_a_tar_is_read_to_its_real_end_or_refused(shop, name, compress):
    tar = as_tar({"a.txt": b"one", "b.txt": b"two"})  # the second header is at byte 1,024
    for damaged in (tar[:1024], tar[:1200], tar[:1030] + b"X" + tar[1031:]):
        with pytest.raises(DataError, match="damaged or cut off at byte 1,024"):
            shop.read(shop.file(name, compress(damaged)), skip_broken=True)
    joined = compress(tar) + compress(as_tar({"c.txt": b"three"}))
    assert sorted(shop.read(shop.file(name, joined))) == ["one", "three", "two"]


POINTER = b"version https://git-lfs.github.com/spec/v1\noid sha256:" + b"a" * 64 + b"\nsize 12345678\n"


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.txt.gz", gzip.compress(as_tar({"a.txt": b"one"})), "a tar archive"),
        ("a.txt", gzip.compress(b"one"), "compressed with gzip"),
        ("a.jsonl", as_zip({"a.jsonl": jsonl(["one"])}), "a zip archive"),
        ("a.txt", POINTER, "a Git LFS pointer"),
        ("a.bin", POINTER, "a Git LFS pointer"),
    ],
    ids=range(5),
)
def test_a_file_that_is_not_what_its_name_says_is_named_for_what_it_is(shop, name, content, cause):
    with pytest.raises(DataError, match=f"it is {cause}"):
        shop.read(shop.file(name, content))


def test_an_archive_with_other_text_of_the_same_size_is_noticed(shop):
    shop.prepare(shop.file("a.zip", as_zip({"a.txt": "one"})))
    with pytest.raises(DataError, match="has changed"):
        shop.prepare(shop.file("a.zip", as_zip({"a.txt": "two"})))


def test_an_archive_beside_its_extracted_files_is_left_out(shop):
    shop.file("in/books/a.md", "one")
    shop.file("in/books.zip", as_zip({"a.md": "one"}))
    shop.file("in/others.zip", as_zip({"a.md": "two"}))
    shop.file("in/empty.zip", as_zip({}))
    assert sorted(shop.read(shop.folder / "in")) == ["one", "two"]
    assert "books.zip, because the source has all of its files" in shop.notes[0]


def test_skipping_most_rows_of_a_source_is_an_error(shop):
    sources = [shop.corpus(), shop.file("a.jsonl", jsonl(["a", "b"]) + b"{\n" * 3)]
    with pytest.raises(DataError, match=r"most of a source: 3 of the 5 rows of .*a\.jsonl"):
        shop.prepare(sources, skip_broken=True)
    with pytest.raises(DataError, match="unfinished"):
        TokenStore.open(shop.folder / "store")


def test_skipping_most_bytes_of_a_source_is_an_error_and_one_bad_file_of_many_is_not(shop):
    shop.file("in/bad.jsonl.gz", b"not gzip" * 1000)
    shop.jsonl("in/good.jsonl", ["good"])
    with pytest.raises(DataError, match="most of a source: 8,000 of 8,017 bytes"):
        shop.prepare(shop.folder / "in", skip_broken=True)
    each_named = [*shop.corpus().iterdir(), shop.folder / "in/bad.jsonl.gz"]
    assert len(shop.read(each_named, skip_broken=True)) == 300


COPIES = {
    "train.parquet": as_parquet,
    "train.csv": as_csv,
    "train.json": lambda texts: json.dumps(texts).encode(),
    "train.txt": lambda texts: "\n".join(text.replace(" ", "\n", 1) for text in texts).encode(),
    "parquet/train-00000-of-00002.parquet": lambda texts: as_parquet(texts[:300]),
    "train (1).jsonl": jsonl,
    "train.zip": lambda texts: as_zip({"rows.csv": as_csv(texts)}),
}


@pytest.mark.parametrize("name", COPIES)
def test_one_data_set_is_not_read_twice(shop, name):
    shop.jsonl("in/train.jsonl", shop.texts(600))
    shop.file(f"in/{name}", COPIES[name](shop.texts(600)))
    with pytest.raises(DataError, match=r"would be read twice.*--allow-duplicates"):
        shop.prepare(shop.folder / "in")
    assert not (shop.folder / "store").exists()


def test_a_copy_is_read_with_a_note_if_it_is_allowed_or_named_as_a_source(shop, cli):
    texts = shop.texts(600)
    files = [shop.jsonl(f"in/{name}.jsonl", texts) for name in "ab"]
    assert sorted(shop.read(files)) == sorted(texts * 2)
    flags = ["--tokenizer", shop.tokenizer, "--val-fraction", 0, "--allow-duplicates"]
    result = cli("prepare", shop.folder / "in", "--out", shop.folder / "store", *flags)
    assert "1 file(s) repeat the text of another" in result.err
    assert sorted(shop.documents(TokenStore.open(shop.folder / "store"))) == sorted(texts * 2)


def test_two_formats_of_one_data_set_are_refused_as_two_sources_too(shop):
    texts = shop.texts(5)
    with pytest.raises(DataError, match="would be read twice"):
        shop.prepare([shop.jsonl("a.jsonl", texts), shop.file("b.parquet", as_parquet(texts))])


def test_files_that_share_only_a_name_or_a_preamble_are_both_read(shop):
    preamble = shop.texts(50, "licence")
    shop.jsonl("in/train.jsonl", [*preamble, "one"])
    shop.file("in/train.parquet", as_parquet([*preamble, "two"]))
    assert sorted(shop.read(shop.folder / "in")) == sorted([*preamble, *preamble, "one", "two"])


def test_a_small_repeated_file_is_read_with_a_note(shop):
    text = shop.corpus()
    for name in "ab":
        shop.jsonl(f"text/{name}.jsonl", ["again"])
    assert shop.read(text).count("again") == 2
    assert "1 file(s) repeat the text of another" in shop.notes[0]


@pytest.mark.parametrize(
    ("kept", "held_out"),
    [
        ("data.jsonl", "validation.jsonl"),
        ("corpus.jsonl", "c4-val.00000-of-00008.jsonl"),
        ("data.jsonl", "test/0.jsonl"),
        ("train.jsonl", "eval.jsonl"),
        ("wiki.txt", "wiki.valid.txt"),
        ("corpus.txt", "test_set.txt"),
        ("data.jsonl", "devset.jsonl"),
        ("data.jsonl", "held_out.jsonl"),
        ("training_data/part0.jsonl", "training_data/val.jsonl"),
        ("test_corpus/train.jsonl", "test_corpus/val.jsonl"),
        ("default/train-0.jsonl", "validation/train-0.jsonl"),
        ("wiki.train.raw", "wiki.valid.raw"),
        ("train/test.md", "validation/b.md"),
        ("dataTrain.jsonl", "dataVal.jsonl"),
        ("wiki.txt", "wikiTest.txt"),
        ("train.jsonl", "train_val.jsonl"),
        ("train.jsonl", "trainval.jsonl"),
        ("train_val.jsonl", "test.jsonl"),
        ("trainVal.jsonl", "test.jsonl"),
        ("train_val_split/wiki_train.jsonl", "train_val_split/wiki_val.jsonl"),
    ],
)
def test_validation_and_test_files_are_left_out_whatever_the_others_are_called(shop, kept, held_out):
    for name, text in {kept: "kept", held_out: "held out"}.items():
        shop.file(f"in/{name}", jsonl([text]) if name.endswith(".jsonl") else text)
    assert shop.read(shop.folder / "in", text_unit="line" if kept.endswith(".raw") else None) == ["kept"]
    assert f"Left out 1 validation or test file(s) of {shop.folder}/in, such as {held_out!r}." in shop.notes


def test_an_archives_name_gives_the_split_of_its_files(shop):
    for name in ("data", "validation"):
        shop.file(f"in/{name}.zip", as_zip({"0.txt": name}))
    assert shop.read(shop.folder / "in") == ["data"]
    assert shop.read(shop.folder / "in", split="validation") == ["validation"]


def test_token_files_in_camel_case_keep_their_splits(shop):
    for name in ("dataTrain", "dataVal", "dataInterval", "train_val"):
        shop.file(f"in/{name}.bin", np.arange(9, dtype=np.uint16).tobytes())
    files = list_files(SourceSettings([str(shop.folder / "in")]), {}, shop.folder / "out", print, None)
    assert {file.name: file.split for file in files} == {
        "dataVal.bin": "val",
        "dataInterval.bin": "train",
        "dataTrain.bin": "train",
    }


def test_a_title_is_not_a_split_and_a_validation_file_that_is_asked_for_is_read(shop):
    shop.file("books/emma.txt", "one")
    shop.file("books/the-acid-test.txt", "two")
    assert sorted(shop.read(shop.folder / "books")) == ["one", "two"]
    named = [shop.jsonl("data.jsonl", ["one"]), shop.jsonl("validation.jsonl", ["two"])]
    assert sorted(shop.read(named)) == ["one", "two"]
    assert "validation.jsonl is named like validation or test data" in shop.notes[-1]


@pytest.mark.parametrize(
    ("name", "row"), [("a.tsv", "{0}\t{1}\n"), ("a.tsv", "{1}\n"), ("a.csv", "{0},{1}\n")]
)
def test_rows_between_two_stray_quotes_are_not_merged(shop, name, row):
    texts = [f"row {n}" for n in range(1500)]
    texts[100], texts[990] = '"It opens here', 'and it measures 12"'
    path = shop.file(name, row.format("id", "text") + "".join(row.format(*pair) for pair in enumerate(texts)))
    with pytest.raises(DataError, match=r"ambiguous: the row from line 102 to line 992 .*--quoting none"):
        shop.prepare(path, val_fraction=0, skip_broken=True)
    assert shop.documents(shop.prepare(path, val_fraction=0, quoting="none")) == texts
    assert len(shop.read(path, quoting="csv")) == 610
    with pytest.raises(DataError, match="was prepared with --quoting none"):
        shop.prepare(path, val_fraction=0, quoting="csv")


@pytest.mark.parametrize("odd", ['x = ""', "a\ttab"])
def test_one_odd_row_between_two_stray_quotes_does_not_hide_them(shop, odd):
    texts = ['"It opens here', *["plain"] * 20, odd, 'and it measures 12"']
    with pytest.raises(DataError, match="ambiguous: the row from line 2 to line 24"):
        shop.read(shop.file("a.tsv", "id\ttext\n" + "".join(f"{n}\t{t}\n" for n, t in enumerate(texts))))


def test_a_tsv_with_real_quoting_needs_no_flag_and_one_with_a_stray_quote_is_told_of_it(shop):
    texts = ["two\nlines", 'say "a"\n\tand b', "last"]
    assert shop.read(shop.file("a.tsv", as_csv(texts, "\t"))) == texts
    with pytest.raises(DataError, match="--quoting none"):
        shop.read(shop.file("b.tsv", 'id\ttext\n1\t"No," she said\n'))


@pytest.mark.parametrize("above", ["Report,,\n,,\n", "# Exported: today\n# Source: a, b\n"])
def test_titles_and_comments_above_a_header_are_skipped(shop, above):
    assert shop.read(shop.file("a.csv", f"{above}id,text,score\n1,one,0.5\n")) == ["one"]


def test_a_row_that_holds_the_word_text_is_not_taken_for_the_header(shop):
    with pytest.raises(DataError, match=r"it has 'kind', 'body'.*If line 2 is its header"):
        shop.read(shop.file("a.csv", "kind,body\ntext,one\nimage,two\n"))


def test_an_arrow_file_whose_batch_claims_exabytes_is_named(shop):
    content, batch = io.BytesIO(), pa.record_batch({"text": ["a" * 1000]})
    with pa.ipc.new_stream(content, batch.schema) as writer:
        writer.write_batch(batch)
    size = pa.ipc.read_message(batch.serialize()).body.size
    good, bad = (n.to_bytes(8, "little") for n in (size, 1 << 60))
    with pytest.raises(DataError, match=r"a\.arrow has a batch that does not fit"):
        shop.read(shop.file("a.arrow", content.getvalue().replace(good, bad, 1)))


def test_an_arrow_file_with_a_wrong_offset_is_broken(shop):
    content, table = io.BytesIO(), pa.table({"text": ["abc", "defg", "hi"]})
    with pa.ipc.new_stream(content, table.schema) as writer:
        writer.write_table(table)
    good, bad = (np.array([0, 3, end, 9], "<i4").tobytes() for end in (7, 1))
    with pytest.raises(DataError, match=r"a\.arrow is broken"):
        shop.read(shop.file("a.arrow", content.getvalue().replace(good, bad)))


def test_each_sources_share_of_each_split_is_reported(shop, cli):
    sources = [shop.corpus("few", files=2, each=400), shop.corpus("many", files=8, each=100)]
    words = ["prepare", *sources, "--tokenizer", shop.tokenizer, "--out", shop.folder / "store"]
    cli(*words, "--max-tokens", 2000)
    result = cli(*words, "--max-tokens", 9000, "--json").json
    printed = cli(*words, "--max-tokens", 9000).out.splitlines()
    store = TokenStore.open(shop.folder / "store")
    for source, reported, line in zip(sources, result["sources"], printed[-2:], strict=True):
        train, val = (
            sum(len(text.encode()) + 1 for text in shop.documents(store, split) if source.name in text)
            for split in ("train", "val")
        )
        assert (reported["train_tokens"], reported["val_tokens"]) == (train, val)
        shares = [f"{train / store.train_tokens:.1%}", f"{val / store.val_tokens:.1%}"]
        assert line.split() == [str(source), str(len(list(source.iterdir()))), *shares]
    assert result["sources"][0]["train_share"] == pytest.approx(0.2, abs=0.02)


def test_a_store_whose_folder_is_named_file_by_file_is_given_the_command_that_grows_it(shop):
    text = shop.corpus()
    shop.prepare(text, max_tokens=1000)
    with pytest.raises(DataError, match=f"lrplan prepare {text} --out"):
        shop.prepare(sorted(text.iterdir()))
    store = shop.prepare(text)
    assert [counts.train_tokens for counts in store.manifest.reading.sources] == [store.train_tokens]


LONG = "x" * 150_000
OVER_THE_LIMIT = [
    ("a.txt", LONG, {}),
    ("a.txt", "x\n" * 75_000, {"text_unit": "paragraph"}),
    ("a.txt", "x\n" * 75_000, {"separator": EOT}),
    ("a.md", "x\n" * 75_000, {}),
    ("a.jsonl", jsonl([LONG]), {}),
    ("a.json", json.dumps([LONG]), {}),
    ("a.json", json.dumps({"data": [{"text": "x"}] * 9000}, indent=1), {}),
    ("a.csv", 'text\n"' + "x\n" * 75_000, {}),
    ("a.parquet", as_parquet([LONG]), {}),
    ("a.parquet", as_parquet([LONG * 3]), {}),
]


@pytest.mark.parametrize(("name", "content", "options"), OVER_THE_LIMIT, ids=range(len(OVER_THE_LIMIT)))
def test_a_line_or_document_over_the_limit_is_refused(shop, monkeypatch, name, content, options):
    monkeypatch.setattr(readers, "MAX_CHARS", 100_000)
    with pytest.raises(DataError, match="longer than 100,000 characters, the limit"):
        shop.prepare(shop.file(name, content), **options)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces RLIMIT_DATA")
def test_one_line_of_120_gb_is_refused_under_a_cap_on_memory_and_processor_time(shop):
    path = shop.file("a.jsonl.zst", zstandard.compress(b"x" * 10**7) * 12_000)
    program = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (10**9, 10**9))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
from lrplan.cli import main
sys.exit(main(sys.argv[1:]))
"""
    words = ["prepare", path, "--tokenizer", shop.tokenizer, "--out", shop.folder / "store"]
    done = subprocess.run([sys.executable, "-c", program, *words], capture_output=True, text=True)
    assert (done.returncode, "longer than 134,217,728 characters" in done.stderr) == (2, True)


def test_a_member_that_is_larger_than_the_disk_is_refused_before_it_is_extracted(shop):
    member = tarfile.TarInfo("a.jsonl")
    member.size = 10**18
    with pytest.raises(DataError, match=r"Cannot extract a\.jsonl .*TMPDIR"):
        shop.prepare(shop.file("a.tar.zst", zstandard.compress(member.tobuf() + b"x" * 10**6)))


@pytest.mark.parametrize("name", ["a.zip", "a.tar.gz"])
def test_no_member_is_written_under_its_own_name(shop, name):
    path = shop.file(f"in/{name}", ARCHIVES[name]({"../" * 20 + f"{shop.folder}/outside.txt": b"one"}))
    assert shop.read(path) == ["one"]
    assert not (shop.folder / "outside.txt").exists()


@pytest.mark.parametrize(
    ("name", "content", "options"),
    [
        ("a.json", json.dumps(["x" * 999] * 3000), {}),
        ("a.txt", f"{'x' * 999}{EOT}" * 3000, {"separator": EOT}),
    ],
    ids=["array", "separator"],
)
def test_a_long_line_of_short_documents_in_an_archive_is_read(shop, monkeypatch, name, content, options):
    monkeypatch.setattr(readers, "MAX_CHARS", 100_000)
    assert shop.read(shop.file("a.zip", as_zip({name: content})), max_tokens=9, **options) == ["x" * 999]


@pytest.fixture
def byte_level(shop, monkeypatch):
    """A tokenizer like GPT-2's, which takes a run of letters as one word, and a long run of Chinese."""
    monkeypatch.setattr(tokenizer, "PIECE_CHARS", 1000)
    monkeypatch.setattr(workers, "MAX_PIECE_CHARS", 5000)
    text = "".join(random.Random(0).choices([chr(0x4E00 + n) for n in range(20)], k=20_000))
    backend = Tokenizer(models.BPE())
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    trainer = trainers.BpeTrainer(vocab_size=200, special_tokens=[EOT], show_progress=False)
    backend.train_from_iterator(
        [text[at : at + 50] for at in range(0, 5000, 50)] + ["ba" + "a" * 15] * 50, trainer
    )
    shop.tokenizer = shop.file("level.json", backend.to_str())
    return backend, text


def test_text_without_spaces_is_tokenized_in_pieces_to_the_ids_of_the_uncut_text(shop, byte_level):
    backend, text = byte_level
    odd_run = "b" + "a" * 4000
    store = shop.prepare(shop.jsonl("a.jsonl", [text, odd_run]), val_fraction=0)
    expected = [*backend.encode(text).ids, 0, *backend.encode(odd_run).ids, 0]
    assert store.read("train", 0, store.train_tokens).tolist() == expected


def test_a_run_that_cannot_be_cut_is_refused_or_skipped(shop, byte_level):
    path = shop.jsonl("a.jsonl", ["b", "a" * 7000, "ba"])
    with pytest.raises(
        DataError, match=r"a\.jsonl, document 2, is broken: it has more than 5,000 characters"
    ):
        shop.prepare(path, val_fraction=0)
    manifest = shop.prepare(path, val_fraction=0, skip_broken=True).manifest
    assert (manifest.splits["train"].documents, manifest.reading.skipped["broken_rows"]) == (2, 1)


def test_end_of_text_as_text_stays_and_is_counted_in_a_note(shop):
    texts = [f"one{EOT}", f"two{EOT}three{EOT}", "four"]
    assert shop.read(shop.jsonl("a.jsonl", texts)) == texts
    assert any(f"{EOT} 3 time(s)" in note and "--separator" in note for note in shop.notes)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.jsonl", jsonl([f"one\n\nmore{EOT}", f"two\n{EOT}\nthree"])),
        ("a.txt", f"one\r\n\r\nmore\r\n{EOT}\r\ntwo\r\n{EOT}\r\n{EOT}three\r\n"),
        ("a.md", f"{EOT}one\n\nmore{EOT}two{EOT}three{EOT}\n"),
    ],
)
def test_a_separator_splits_documents(shop, cli, monkeypatch, name, content):
    monkeypatch.setattr(readers, "BUFFER", 5)
    flags = ["--tokenizer", shop.tokenizer, "--val-fraction", 0, "--separator", EOT]
    result = cli("prepare", shop.file(name, content), "--out", shop.folder / "store", *flags)
    assert shop.documents(TokenStore.open(shop.folder / "store")) == ["one\n\nmore", "two", "three"]
    assert result.err == ""
