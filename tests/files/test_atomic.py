import errno
import os
import stat
import struct

import pytest

import pyomo_covariate as pc
from tests.policy.data.models import depot, model_of
from tests.support.saved import DATA

resource = pytest.importorskip("resource", reason="these tests need POSIX files")


@pytest.fixture(scope="module")
def policy():
    return pc.Policy.load(DATA / "cuts_v1.policy", model_of(depot))


@pytest.fixture
def old(tmp_path):
    (tmp_path / "p").write_bytes(b"the old file")
    return tmp_path / "p"


def is_untouched(old):
    return old.read_bytes() == b"the old file" and list(old.parent.iterdir()) == [old]


@pytest.mark.parametrize("room", [0, 100, 9000])
def test_a_disk_that_fills_up_leaves_the_old_file_whole(policy, old, room):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(pc.DataError, match="p cannot be written, and was left as it was") as raised:
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            policy.save(old)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert isinstance(raised.value, OSError) and raised.value.errno == errno.EFBIG
    assert is_untouched(old)


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failure_at_the_last_moment_leaves_the_old_file_whole(policy, old, monkeypatch, step, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(os, step, fail)
    with pytest.raises(type(error)):
        policy.save(old)
    assert is_untouched(old)


def test_links_and_permissions_are_kept(policy, old):
    old.chmod(0o640)
    link = old.with_name("link")
    link.symlink_to(old.name)
    policy.save(link)
    assert link.is_symlink() and stat.S_IMODE(old.stat().st_mode) == 0o640
    assert pc.Policy.load(old, model_of(depot)).bound == policy.bound
    assert len(list(old.parent.iterdir())) == 2


def test_a_new_file_gets_the_usual_permissions_and_may_have_a_long_name(policy, old):
    policy.save(new := old.with_name("n" * 250))
    assert new.stat().st_mode == old.stat().st_mode


def test_only_a_writable_plain_file_is_replaced(policy, old, monkeypatch):
    os.mkfifo(pipe := old.with_name("pipe"))
    for path, message in [(pipe, "folder or a device"), (old.parent, "folder"), (pipe.parent / "a/b", "no folder")]:
        with pytest.raises(pc.DataError, match=message):
            policy.save(path)
    pipe.unlink()
    old.chmod(0o444)
    if os.geteuid() == 0:  # who may write anything
        monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(pc.DataError, match="read-only"):
        policy.save(old)
    assert is_untouched(old)


ACCESS, DEFAULT = "system.posix_acl_access", "system.posix_acl_default"


def let_one_user_in(path, attribute):
    """As `setfacl -m u:4321:rw,g::-,o::-` does. The entries are the owner, that user, the group, the mask, the rest."""
    entries = [(1, 6, -1), (2, 6, 4321), (4, 0, -1), (16, 6, -1), (32, 0, -1)]
    try:
        os.setxattr(path, attribute, struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *each) for each in entries))
    except (AttributeError, OSError):
        pytest.skip("this file system has no POSIX access control lists")
    return os.getxattr(path, attribute)


def test_an_access_control_list_is_kept(policy, old):
    acl, mode = let_one_user_in(old, ACCESS), old.stat().st_mode
    policy.save(old)
    assert (os.getxattr(old, ACCESS), old.stat().st_mode) == (acl, mode)


def test_only_a_new_file_takes_the_folders_default_list(policy, old):
    old.chmod(0o640)
    acl = let_one_user_in(old.parent, DEFAULT)
    policy.save(old)
    policy.save(new := old.with_name("new"))
    assert ACCESS not in os.listxattr(old) and stat.S_IMODE(old.stat().st_mode) == 0o640
    assert os.getxattr(new, ACCESS) == acl


def refuse(*_):
    raise PermissionError(errno.EPERM, "Operation not permitted")


def test_a_list_that_cannot_be_kept_stops_the_save(policy, old, monkeypatch):
    let_one_user_in(old, ACCESS)
    monkeypatch.setattr(os, "setxattr", refuse)
    with pytest.raises(pc.DataError, match="access control list cannot be kept"):
        policy.save(old)
    assert is_untouched(old)


def test_a_group_that_cannot_be_kept_does_not_pass_on_its_rights(policy, old, monkeypatch):
    if os.geteuid() != 0:
        pytest.skip("only root can give a file to a group that it is not in")
    os.chown(old, -1, 4321)
    old.chmod(0o664)
    monkeypatch.setattr(os, "chown", refuse)
    policy.save(old)
    assert stat.S_IMODE(old.stat().st_mode) == 0o644
