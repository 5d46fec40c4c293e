"""Output files are whole or absent, and no input is ever replaced."""

import os

import pytest

from optvr.core.errors import DataError
from optvr.report.writing import write_output
from optvr.results import Results


@pytest.mark.parametrize("method", ["to_json", "to_csv", "to_html", "to_markdown"])
@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_an_input_is_never_replaced(tmp_path, result, method, link):
    data = target = tmp_path / "data.csv"
    data.write_text("precious")
    if link:
        link(data, target := tmp_path / "out")
    with pytest.raises(DataError, match="it is the input"):
        getattr(Results([result()], [], {}, inputs=[data]), method)(target)
    assert data.read_text() == "precious"


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "out.json"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(DataError, match="No space left"):
        write_output(path, "new")
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_a_link_is_followed_and_permissions_are_kept(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.touch(0o600)
    link.symlink_to(real)
    write_output(link, "é")
    assert link.is_symlink() and real.read_bytes() == "é".encode()
    assert real.stat().st_mode & 0o777 == 0o600


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_output(pipe, "text")
        assert reader.read() == b"text" and pipe.is_fifo()


@pytest.mark.parametrize(("name", "message"), [(".", "is a folder"), ("no/out", "no folder")])
def test_places_that_cannot_be_written(tmp_path, name, message):
    with pytest.raises(DataError, match=message):
        write_output(tmp_path / name, "text")
