"""One run at a time in a folder, and no trace of the lock among the results."""

import errno
import fcntl
import os
from pathlib import Path

from mpi4py import MPI

import pytest

import fracdiff_homog as fh
from fracdiff_homog.output import lock
from fracdiff_homog.output.folder import Destination, Folder

OUT = Path("out")


def claim(**options):
    return Folder.claim(Destination(OUT, {"case": 1}, **options), MPI.COMM_WORLD)


def finish():
    with claim() as folder:
        folder.write("summary.json", {"format": 1, "mass": 2})
        folder.finish()


def names():
    return sorted(path.name for path in OUT.iterdir())


def test_a_run_locks_a_regular_file_and_keeps_a_second_run_out(monkeypatch):
    monkeypatch.setattr(lock, "_WAIT_SECONDS", 0)
    with claim():
        with pytest.raises(fh.InputError, match="Another run"), claim(overwrite=True):
            pass
        with (OUT / lock.LOCK).open("r+") as file, pytest.raises(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    assert names() == ["state.json"]


@pytest.mark.parametrize("options", [{}, {"resume": True}, {"overwrite": True}])
def test_the_lock_that_a_killed_run_leaves_is_no_result(options):
    OUT.mkdir()
    (OUT / lock.LOCK).touch()
    with claim(**options) as folder:
        assert not folder.finished
    assert names() == ["state.json"]


def test_a_lock_that_its_holder_has_just_removed_is_taken_anew():
    def after_the_holder(descriptor, operation):
        monkeypatch.undo()
        path.unlink()
        fcntl.flock(descriptor, operation)

    path = Path(lock.LOCK).absolute()
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(fcntl, "flock", after_the_holder)
        with lock.locked(path.parent), path.open("r+") as file, pytest.raises(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def failing(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


def test_a_finished_folder_that_cannot_be_written_is_still_read(monkeypatch):
    finish()
    monkeypatch.setattr(os, "access", lambda _, mode: mode != os.W_OK)  # Root may write anywhere.
    monkeypatch.setattr(os, "open", failing(errno.EROFS))
    with claim(resume=True) as folder:
        assert folder.finished and folder.read("summary.json")["mass"] == 2


def test_a_file_system_without_locks_can_be_used(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing(errno.ENOSYS))
    finish()
    assert names() == ["state.json", "summary.json"]


def test_curves_are_results_that_only_overwrite_removes():
    OUT.mkdir()
    (OUT / "curves.csv").touch()
    with pytest.raises(fh.InputError, match="already holds results"), claim():
        pass
    assert names() == ["curves.csv"]
    with claim(overwrite=True):
        assert "curves.csv" not in names()
