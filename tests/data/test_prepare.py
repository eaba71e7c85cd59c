import errno
import hashlib
import shutil
import socket

import pytest

from lrplan.data import DataError, TokenStore
from lrplan.data.preparation import prepare, validation, workers, writer


class Killed(BaseException):
    pass


def killed_after(reports):
    remaining = iter(range(reports))

    def progress(_):
        if next(remaining, None) is None:
            raise Killed

    return progress


@pytest.fixture
def saving_always(monkeypatch):
    monkeypatch.setattr(writer, "REPORT_EVERY_S", 0)
    monkeypatch.setattr(writer, "SAVE_EVERY_S", 0)
    monkeypatch.setattr("os.fsync", lambda descriptor: None)


def test_each_document_is_in_the_split_that_the_hash_of_its_text_gives(shop):
    texts = [text for n in range(3) for text in shop.texts(100, f"text{n}")]
    store = shop.prepare(shop.corpus())
    val = {text for text in texts if int(hashlib.sha256(text.encode()).hexdigest(), 16) < 0.1 * 2**256}
    assert sorted(shop.documents(store, "val")) == sorted(val)
    assert sorted(shop.documents(store)) == sorted(set(texts) - val)


@pytest.mark.parametrize("files", [1, 3, 70])
def test_a_store_grown_in_steps_has_the_bytes_of_one_prepared_at_once(shop, files):
    text = shop.corpus(files=files, each=210 // files)
    stores = [shop.prepare(text, max_tokens=tokens) for tokens in (1, 1024, 1500, 7000, None)]
    at_once = shop.prepare(text, "at_once")
    assert shop.tokens_on_disk("store") == shop.tokens_on_disk("at_once")
    assert [part.train_tokens for part in stores[-1].manifest.parts] == [s.train_tokens for s in stores]
    assert all(at_once.contains("train", store.fingerprint) for store in stores)


def test_the_bytes_do_not_depend_on_how_the_work_is_batched(shop, monkeypatch):
    shop.prepare(shop.corpus(), "large", max_tokens=5000)
    monkeypatch.setattr(workers, "BATCH_CHARS", 100)
    shop.prepare(shop.corpus(), "small", max_tokens=5000)
    assert shop.contents("large") == shop.contents("small")


def test_max_tokens_stops_with_the_document_that_reaches_it_and_samples_all_files(shop):
    store = shop.prepare(shop.corpus(files=10), max_tokens=5000)
    texts = shop.documents(store)
    assert 5000 <= store.train_tokens < 5000 + len(texts[-1].encode()) + 1
    shares = [sum(len(text) for text in texts if text.startswith(f"text{n}-")) for n in range(10)]
    assert min(shares) > max(shares) / 2


def test_a_sample_of_very_many_files_comes_from_all_over_the_list(shop):
    texts = shop.read(shop.corpus(files=400, each=3), max_tokens=4000)
    assert {int(text[4:].partition("-")[0]) // 50 for text in texts} == set(range(8))


def test_the_same_command_again_writes_nothing(shop):
    text = shop.corpus()
    shop.prepare(text, max_tokens=3000)
    times = {path: path.stat().st_mtime_ns for path in (shop.folder / "store").rglob("*")}
    shop.prepare(text, max_tokens=3000)
    shutil.rmtree(text)
    shop.prepare(text, max_tokens=2000)
    assert times == {path: path.stat().st_mtime_ns for path in (shop.folder / "store").rglob("*")}
    assert sum("already prepared" in note for note in shop.notes) == 2


@pytest.mark.parametrize("reports", [0, 1, 17, 60])
def test_a_killed_prepare_is_refused_and_then_resumes_to_the_bytes_of_a_clean_one(
    shop, saving_always, reports
):
    text = shop.corpus(each=30)
    with pytest.raises(Killed):
        shop.prepare(text, progress=killed_after(reports))
    for name in ("train-00000.bin", "train-00001.bin", "train-00002.bin", "train-00009.bin", "train.crc"):
        with (shop.folder / "store" / name).open("ab") as file:  # written after the last save
            file.write(b"junk" * (file.tell() < 2048))
    with pytest.raises(DataError, match="unfinished"):
        TokenStore.open(shop.folder / "store")
    seen = []
    shop.prepare(text, progress=seen.append)
    shop.prepare(text, "clean")
    assert shop.contents("store") == shop.contents("clean")
    assert seen[0].documents == reports


def test_a_killed_growth_leaves_the_store_as_it_was(shop, saving_always):
    text = shop.corpus(each=40)
    before = shop.prepare(text, max_tokens=1500)
    texts = shop.documents(before)
    with pytest.raises(Killed):
        shop.prepare(text, progress=killed_after(30))
    for store in (before, TokenStore.open(before.path), shop.prepare(text, max_tokens=1500)):
        assert (store.fingerprint, shop.documents(store)) == (before.fingerprint, texts)
    assert shop.prepare(text).fingerprint == shop.prepare(text, "clean").fingerprint


@pytest.mark.parametrize("grown", [False, True])
@pytest.mark.parametrize("earlier_rows_change", [False, True])
def test_after_a_failure_on_file_2_of_3_the_fixed_source_gives_a_clean_pass(shop, grown, earlier_rows_change):
    text = shop.corpus()
    if grown:
        shop.prepare(text, max_tokens=1000)
    good = (text / "001.jsonl").read_text()
    lines = good.splitlines(keepends=True)
    lines[50] = "{broken\n"
    lines[40] = '{"text": "garbled"}\n' if earlier_rows_change else lines[40]
    (text / "001.jsonl").write_text("".join(lines))
    with pytest.raises(DataError, match=r"001\.jsonl, line 51, is broken.*--skip-broken"):
        shop.prepare(text)
    (text / "001.jsonl").write_text(good)
    if earlier_rows_change:
        begun = shop.folder / ("store/progress.json" if grown else "store")
        with pytest.raises(DataError, match=f"001.jsonl has changed.*Delete {begun} to discard"):
            shop.prepare(text)
        begun.unlink() if grown else shutil.rmtree(begun)
    shop.prepare(text)
    shop.prepare(text, "clean")
    assert shop.tokens_on_disk("store") == shop.tokens_on_disk("clean")


def test_unfinished_work_is_not_discarded_without_asking(shop, saving_always):
    text = shop.corpus()
    with pytest.raises(Killed):
        shop.prepare(text, progress=killed_after(20))
    before = shop.contents("store")
    (text / "001.jsonl").unlink()
    with pytest.raises(DataError, match="the source as it was"):
        shop.prepare(text)
    assert shop.contents("store") == before


def test_a_broken_row_beyond_max_tokens_does_not_matter(shop):
    path = shop.file("a.jsonl", '{"text": "first"}\n{broken\n')
    assert shop.read(path, max_tokens=3) == ["first"]


def test_a_moved_source_resumes(shop):
    shop.prepare(shop.corpus(), max_tokens=1000)
    moved = (shop.folder / "text").rename(shop.folder / "moved")
    assert shop.prepare(moved).fingerprint == shop.prepare(moved, "clean").fingerprint


@pytest.mark.parametrize(("first", "second"), [(1000, 1000), (1000, 5000), (None, None)])
def test_other_text_under_the_same_name_and_size_is_refused(shop, first, second):
    path = shop.jsonl("a.jsonl", shop.texts(200))
    shop.prepare(path, max_tokens=first)
    before = shop.contents("store")
    path.write_text(path.read_text().replace("alpha", "omega"))
    with pytest.raises(DataError, match=r"other text.*a\.jsonl has changed"):
        shop.prepare(path, max_tokens=second)
    assert shop.contents("store") == before


@pytest.mark.parametrize("option", [{"val_fraction": 0.2}, {"tokenizer": "bpe:300"}, {"text_column": "body"}])
def test_other_settings_are_refused_for_a_store_that_exists(shop, option):
    shop.prepare(shop.corpus(), max_tokens=1000)
    flag = next(iter(option)).replace("_", "-")
    with pytest.raises(DataError, match=f"was prepared with --{flag}"):
        shop.prepare(shop.corpus(), **option)


def test_a_second_writer_is_refused(shop):
    text, refusals = shop.corpus(), []

    def meanwhile(_):
        if refusals:
            return
        with pytest.raises(DataError, match="Another job is writing") as refusal:
            shop.prepare(text)
        refusals.append(refusal)

    store = shop.prepare(text, progress=meanwhile)
    assert refusals
    assert store.fingerprint == shop.prepare(text, "clean").fingerprint


def test_a_file_system_without_locks_gets_a_note(shop, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    assert shop.read(shop.jsonl("a.jsonl", ["a"])) == ["a"]
    assert "without locks" in shop.notes[0]


def test_a_folder_with_other_content_is_refused(shop):
    shop.file("store/thesis.tex", "mine")
    with pytest.raises(DataError, match=r"thesis\.tex"):
        shop.prepare(shop.corpus())
    assert shop.contents("store") == {"thesis.tex": b"mine"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"val_fraction": 1.0}, "--val-fraction is 1.0"),
        ({"val_fraction": float("nan")}, "--val-fraction is nan"),
        ({"max_tokens": 0}, "--max-tokens is 0"),
        ({"tokenizer": "bpe:many"}, "needs a size"),
        ({"tokenizer": "bpe:90000"}, r"Give --tokenizer bpe:\d+ or less"),
        ({"tokenizer": "./absent"}, "no such file"),
        ({"text_column": "body"}, "no column 'body' .it has 'text'"),
        ({"text_unit": "word"}, "line, paragraph, file"),
        ({"revision": "main"}, "on the Hub"),
        ({"split": "validation"}, "named after the split"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(shop, options, message):
    with pytest.raises(DataError, match=message):
        shop.prepare(shop.corpus(), **options)
    assert not (shop.folder / "store").exists()


def test_a_full_disk_is_a_message_and_the_prepare_resumes_later(shop, monkeypatch):
    def full(self, name, content):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("lrplan.data.store.shards.SplitWriter._write", full)
        with pytest.raises(DataError, match="store: No space left"):
            shop.prepare(shop.corpus())
    assert shop.prepare(shop.corpus()).fingerprint == shop.prepare(shop.corpus(), "clean").fingerprint


def test_200_documents_get_a_validation_split(shop):
    store = shop.prepare(shop.jsonl("a.jsonl", shop.texts(200)), val_fraction=None)
    assert 3 <= len(shop.documents(store, "val")) <= 20


@pytest.mark.parametrize(("count", "held"), [(500, 10), (2000, 100), (2100, 100), (5000, 100)])
def test_a_sample_of_long_documents_validates_on_enough_of_them(shop, monkeypatch, count, held):
    monkeypatch.setattr(validation, "VAL_FLOOR", 40)  # which a few documents fill
    store = shop.prepare(shop.jsonl("a.jsonl", shop.texts(count)), val_fraction=None, max_tokens=1000)
    assert len(set(shop.documents(store, "val"))) == held


def test_a_large_source_holds_out_less_and_a_small_sample_of_it_gets_validation(shop, monkeypatch):
    monkeypatch.setattr(validation, "LOOK_AHEAD_DOCUMENTS", 15_000)
    monkeypatch.setattr(validation, "VAL_FLOOR", 40)
    monkeypatch.setattr(prepare, "SHARD_TOKENS", 2**20)
    path = shop.file("a.txt", "".join(f"document {i}\n" for i in range(16_000)))
    small = shop.prepare(path, val_fraction=None, max_tokens=100)
    assert small.manifest.reading.val_fraction == 0.01
    assert small.train_tokens < 120
    assert len(shop.documents(small, "val")) == 100
    shop.prepare(path, val_fraction=None, max_tokens=30_000)
    shop.prepare(path, val_fraction=None)
    shop.prepare(path, "at_once", val_fraction=0.01)
    assert shop.tokens_on_disk("store") == shop.tokens_on_disk("at_once")


def test_one_document_is_told_how_to_become_several(shop):
    shop.prepare(shop.file("book.md", "One.\n\nTwo."), val_fraction=None)
    assert "--text-unit paragraph" in shop.notes[-1]


def test_the_embedded_corpus_is_the_standard_library_and_needs_no_network(shop, monkeypatch):
    monkeypatch.setattr(prepare, "SHARD_TOKENS", 2**20)
    monkeypatch.setattr(workers, "BATCH_CHARS", 10_000)
    monkeypatch.setattr(socket, "socket", None)
    monkeypatch.setattr(socket, "getaddrinfo", None)
    library = shop.folder / "lib"
    for name in ("os.py", "json/decoder.py", "site-packages/numpy.py", "notes.txt"):
        shop.file(f"lib/{name}", f"# {name}\r\nx = 1\r\n")
    shop.file("lib/test/latin.py", "# é".encode("latin-1"))
    real = shop.read("stdlib", max_tokens=500_000)
    monkeypatch.setattr("sysconfig.get_path", lambda name: str(library))
    assert sorted(shop.read("stdlib")) == ["# json/decoder.py\nx = 1\n", "# os.py\nx = 1\n"]
    assert sum("import " in text for text in real) > len(real) / 2 > 5


def test_a_prepare_writes_only_into_the_folder_that_it_locked(shop):
    first, second = shop.corpus("first"), shop.corpus("second")

    def move_and_start_another(progress):
        if not (shop.folder / "moved").exists():
            (shop.folder / "store").rename(shop.folder / "moved")
            shop.prepare(second)

    with pytest.raises(DataError, match="with its new place as --out"):
        shop.prepare(first, progress=move_and_start_another)
    for source, out in ((first, "moved"), (second, "store")):
        shop.prepare(source, f"{out}-alone")
        assert shop.contents(out) == shop.contents(f"{out}-alone")


def test_a_prepare_whose_folder_is_deleted_says_so(shop):
    with pytest.raises(DataError, match="store was deleted or moved during the prepare"):
        shop.prepare(
            shop.corpus(), progress=lambda _: shutil.rmtree(shop.folder / "store", ignore_errors=True)
        )
