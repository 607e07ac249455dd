"""Links, permissions and ~ behave as in other tools."""

import os
import stat

import pytest

from flmmar.io.writing.atomic import replacing

pytestmark = pytest.mark.skipif(os.name != "posix", reason="links and permissions are those of Unix")


def write(path, text="new", like=None):
    with replacing(path, like) as temporary:
        temporary.write_text(text)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture
def old(tmp_path):
    (tmp_path / "old.csv").write_text("the old text")
    return tmp_path / "old.csv"


@pytest.mark.parametrize("target", ["old.csv", "not_yet.csv"])
def test_a_symbolic_link_stays_and_its_target_is_written(old, target):
    (link := old.with_name("link.csv")).symlink_to(target)
    write(link)
    assert link.is_symlink() and old.with_name(target).read_text() == "new"


def test_all_names_of_a_file_get_the_new_text_or_none(old):
    (link := old.with_name("link.csv")).hardlink_to(old)
    with pytest.raises(OSError, match="disk full"), replacing(link) as temporary:
        temporary.write_text("ne")
        raise OSError("disk full")
    assert old.read_text() == "the old text"
    write(link)
    assert old.read_text() == "new" and link.samefile(old) and len(list(old.parent.iterdir())) == 2


def test_a_file_keeps_its_permissions_and_a_new_one_is_as_private_as_its_source(old):
    (source := old.with_name("source.csv")).touch(0o400)
    old.chmod(0o660)
    write(old, like=source)
    write(copy := old.with_name("copy.csv"), like=source)
    write(plain := old.with_name("plain.csv"))
    (usual := old.with_name("usual.csv")).touch()
    assert (mode(old), mode(copy), mode(plain)) == (0o660, 0o600, mode(usual))


def test_a_read_only_file_is_refused(old):
    old.chmod(0o444)
    if os.access(old, os.W_OK):
        pytest.skip("this user may write every file")
    with pytest.raises(PermissionError, match="old.csv: it is read-only"):
        write(old)
    assert old.read_text() == "the old text"


def test_a_pipe_stays_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe.csv")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write(pipe)
        assert reader.read() == "new" and pipe.is_fifo()


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    write("~/copy.csv")
    assert (tmp_path / "copy.csv").read_text() == "new"


def test_paths_that_lead_nowhere_are_named(tmp_path):
    (tmp_path / "circle").symlink_to("circle")
    for path, reason in [("circle", "in a circle"), ("no/file", "does not exist"), (".", "is a folder")]:
        with pytest.raises(OSError, match=reason):
            write(tmp_path / path)
