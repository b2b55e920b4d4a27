import errno
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from frugal_cli.runtime import leases
from frugal_cli.runtime.files import file_lock

fcntl = pytest.importorskip("fcntl")
KILLED_HOLDER = """
import os, pathlib, sys
from frugal_cli.runtime.leases import lease
with lease(pathlib.Path(sys.argv[1])):
    os._exit(0)
"""


def without_flock(monkeypatch, code=errno.ENOSYS):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(leases, "RENEW_SECONDS", 0.02)
    monkeypatch.setattr(leases, "EXPIRY_SECONDS", 0.5)


def count_under_lock(folder, holders, seconds):
    """Holders that overlapped would lose each other's increments."""

    def increment(_):
        with file_lock(folder / "lock"):
            count = int(counter.read_text())
            time.sleep(seconds)
            counter.write_text(str(count + 1))

    (counter := folder / "count").write_text("0")
    with ThreadPoolExecutor(holders) as threads:
        list(threads.map(increment, range(holders)))
    return int(counter.read_text())


@pytest.mark.parametrize("code", [None, errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_one_holder_at_a_time_with_or_without_flock(tmp_path, monkeypatch, code):
    if code:
        without_flock(monkeypatch, code)
    assert count_under_lock(tmp_path, 6, 0.01) == 6
    assert sorted(path.name for path in tmp_path.iterdir()) == ["count", "lock"]


def test_a_live_holder_keeps_its_lease_past_the_expiry(tmp_path, monkeypatch):
    without_flock(monkeypatch)
    assert count_under_lock(tmp_path, 2, 0.9) == 2


def test_a_killed_holders_lease_goes_to_one_waiter_at_a_time(tmp_path, monkeypatch):
    without_flock(monkeypatch)
    subprocess.run([sys.executable, "-c", KILLED_HOLDER, tmp_path / "lock.lease"], check=True)
    assert any((tmp_path / "lock.lease").iterdir())
    assert count_under_lock(tmp_path, 6, 0.01) == 6


def test_other_faults_are_not_taken_for_a_lack_of_locks(tmp_path, monkeypatch):
    without_flock(monkeypatch, errno.EIO)
    with pytest.raises(OSError, match=os.strerror(errno.EIO)), file_lock(tmp_path / "lock"):
        pass
