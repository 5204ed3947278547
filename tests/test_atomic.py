import pytest

from conicdesign.atomic import atomic_write, check_writable
from conicdesign.errors import InputError


def write(path, text, *, force=False, then=lambda: None):
    with atomic_write(path, force=force) as temporary:
        temporary.write_text(text)
        then()


def test_a_file_is_replaced_only_with_force(tmp_path):
    path = tmp_path / "a.txt"
    write(path, "old")
    path.chmod(0o600)
    with pytest.raises(InputError, match=r"force=True \(--force\)"):
        write(path, "new")
    write(path, "new", force=True)
    assert path.read_text() == "new"
    assert path.stat().st_mode & 0o777 == 0o600
    assert list(tmp_path.iterdir()) == [path]


def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a.txt"
    write(path, "old")
    with pytest.raises(ZeroDivisionError):
        write(path, "new", force=True, then=lambda: 1 / 0)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    path = tmp_path / "a.txt"
    with pytest.raises(InputError, match="already exists"):
        write(path, "ours", then=lambda: path.write_text("theirs"))
    assert path.read_text() == "theirs"


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "real")
    write(tmp_path / "link", "text")
    assert (tmp_path / "real").read_text() == "text"


@pytest.mark.parametrize(("name", "message"), [(".", "is a folder"), ("no/a.txt", "no folder")])
def test_bad_destinations(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        check_writable(tmp_path / name, force=True)
