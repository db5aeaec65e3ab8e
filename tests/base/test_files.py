"""The check of a place to write."""

import os
from pathlib import Path

import pytest

from streamhawkes._base import InputError, check_writable


def test_a_file_is_replaced_through_its_folder_but_opened_by_its_own_rights(tmp_path, monkeypatch):
    (file := tmp_path / "out.csv").touch()
    # The tests may run as root, whom no mode stops.
    monkeypatch.setattr(os, "access", lambda path, mode: path == file)
    check_writable(file, in_place=True)
    with pytest.raises(InputError, match="you may not write in"):
        check_writable(file)
    monkeypatch.setattr(os, "access", lambda path, mode: path != file)
    check_writable(file)
    with pytest.raises(InputError, match="permission denied"):
        check_writable(file, in_place=True)


def test_a_device_may_be_written_and_a_folder_only_if_one_is_wanted(tmp_path):
    check_writable(Path(os.devnull))
    check_writable(tmp_path, folder=True)
    with pytest.raises(InputError, match="is a folder"):
        check_writable(tmp_path)
