"""What a command writes by name is complete or absent."""

import contextlib
import os
import resource

import pytest
from made_up_logs import write_log

from lrplan.records import RunError
from lrplan.records.outputs import new_folder, write_output
from lrplan.scheduler import wsd


@contextlib.contextmanager
def room_for(size):
    """Writes past `size` bytes of a file fail, with no file name in the error, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(
    ("words", "name"),
    [
        (["report", "--out"], "page.html"),
        (["forecast", "--plot"], "plot.png"),
        (["forecast", "--plot"], "plot.svg"),
        (["plan", "--to-steps", 4000, "--method", "rho", "--save-schedule"], "schedule.json"),
    ],
)
def test_a_full_disk_names_the_file_leaves_nothing_and_keeps_an_earlier_one(cli, tmp_path, words, name):
    log, file = write_log(tmp_path / "log.csv", wsd(2000, 100)), tmp_path / "out" / name
    command = [words[0], log, *words[1:]]
    assert cli(*command, file).code == 0
    earlier = file.read_bytes()
    for target in (file, tmp_path / "new" / "folder" / name):
        with room_for(100):
            result = cli(*command, target)
        assert (result.code, f"{target}: File too large" in result.err) == (2, True)
    assert (set(tmp_path.rglob("*")), file.read_bytes()) == ({log, file.parent, file}, earlier)


@pytest.mark.parametrize("room", [100, 50_000], ids=["card", "weights"])
def test_a_full_disk_under_an_export_names_it_and_leaves_nothing(train, cli, tmp_path, room):
    train(tmp_path / "run", stop_at=1)
    out = tmp_path / "models" / "model"
    with room_for(room):
        result = cli("export", tmp_path / "run", "--out", out)
    assert (result.code, str(out) in result.err, "free space" in result.err) == (2, True, True)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_a_link_is_written_through_and_a_pipe_is_left_alone(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "file")
    write_output(tmp_path / "link", "text")
    assert (tmp_path / "link").is_symlink() and (tmp_path / "file").read_text() == "text"
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(RunError, match="not a regular file"):
        write_output(tmp_path / "pipe", "text")


@pytest.mark.parametrize("name", ["", "new"])
def test_a_second_writer_of_a_folder_is_refused_and_harms_nothing(tmp_path, name):
    with new_folder(tmp_path / name, ["a"]) as hidden:
        with pytest.raises(RunError, match="Another job"), new_folder(tmp_path / name, ["a"]):
            pass
        (hidden / "a").write_text("first")
    assert [(path.name, path.read_text()) for path in (tmp_path / name).iterdir()] == [("a", "first")]
