"""Two users and one results folder. They are real user ids, which only root can take."""

import io
import os
import stat
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr
from multiprocessing import get_context
from pathlib import Path

import pytest

import hpcconn
from hpcconn.cli import main
from hpcconn.errors import InputError, RunFailed
from hpcconn.store.figures import figure_folder
from tests.store import toy
from tests.support import write_study

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="only root can be two users")

OWNER, COLLEAGUE, LAB = 61001, 61002, 61000


def become(user, umask):
    """With a primary group of their own, and the lab as a second."""
    os.umask(umask)
    os.setgroups([LAB])
    os.setgid(user)
    os.setuid(user)


def as_user(user, umask, function, *arguments):
    with ProcessPoolExecutor(1, get_context("fork"), become, (user, umask)) as child:
        return child.submit(function, *arguments).result(60)


def run_and_draw(root, offset=0):
    computed = toy.run(root, toy.Settings(offset=offset))
    figures = figure_folder(root / "results")
    figures.write_bytes("a.png", bytes([offset]))
    figures.write("b.png", lambda path: path.write_text("b"))
    return computed


@pytest.fixture
def root(tmp_path):
    """The lab's folder, with the toy's inputs. Only root may enter pytest's folders."""
    # This imports all that a run needs, from places that the other users may not read.
    run_and_draw(toy.write_inputs(tmp_path))
    with tempfile.TemporaryDirectory(dir="/tmp") as name:
        for file in toy.write_inputs(Path(name)).iterdir():
            file.chmod(0o644)
        os.chown(name, OWNER, LAB)
        os.chmod(name, 0o2775)
        yield Path(name)


def unshared(folder):
    """What the lab's members cannot both read and write."""
    both = stat.S_IRGRP | stat.S_IWGRP
    found = {path: path.stat() for path in (folder, *folder.rglob("*"))}
    return [path for path, s in found.items() if (s.st_gid, s.st_mode & both) != (LAB, both)]


@pytest.mark.parametrize("umask", [0o022, 0o077])
@pytest.mark.parametrize("mode", [0o2775, 0o770], ids=["setgid", "plain"])
def test_colleagues_take_turns_whatever_their_umask(mode, umask, root):
    root.chmod(mode)
    for user, offset in [(COLLEAGUE, 0), (OWNER, 1), (COLLEAGUE, 2)]:
        assert as_user(user, umask, run_and_draw, root, offset) > 0
        assert toy.results(root) == toy.undisturbed(toy.Settings(offset=offset))
    assert as_user(OWNER, umask, run_and_draw, root) == 0
    assert toy.results(root) == toy.undisturbed()
    assert unshared(root / "results") == []


@pytest.mark.parametrize("mode", [0o2755, 0o1777], ids=["the owner's", "like /tmp"])
def test_a_folder_that_is_not_shared_opens_nothing(mode, root):
    root.chmod(mode)
    as_user(OWNER, 0o077, run_and_draw, root)
    everything = [root / "results", *(root / "results").rglob("*")]
    assert {path.stat().st_mode & 0o077 for path in everything} == {0}


@pytest.mark.parametrize(
    ("pattern", "mode"),
    [
        ("../results", 0o755),
        ("../results", 0o700),
        ("logs", 0o755),
        ("running", 0o755),
        ("data.zarr/weights", 0o755),
        ("data.zarr/matrix/*/", 0o755),
        ("journal.log", 0o600),
        ("figures/hpcconn-files.jsonl", 0o644),
    ],
)
def test_what_a_colleague_has_locked_is_named_before_any_work(pattern, mode, root):
    as_user(COLLEAGUE, 0o022, run_and_draw, root)
    locked = next((root / "results").glob(pattern)).resolve()
    locked.chmod(mode)
    before = toy.identities(root)
    (problem,) = as_user(OWNER, 0o022, toy.folder(root).problems)
    with pytest.raises((InputError, RunFailed)) as raised:
        as_user(OWNER, 0o022, run_and_draw, root, 1)
    for text in (problem, str(raised.value)):
        assert f"{locked} belongs to user {COLLEAGUE}" in text
        assert f"chmod -R g+rwX {root}/results" in text
        assert "resumes" not in text
    assert toy.identities(root) == before


def verify(folder):
    with pytest.raises(SystemExit), redirect_stderr(io.StringIO()) as printed:
        main(["verify", str(folder)])
    return printed.getvalue()


def test_a_command_that_may_not_read_names_the_owner(root):
    as_user(COLLEAGUE, 0o022, run_and_draw, root)
    (root / "results/hpcconn.json").chmod(0o600)
    assert verify(root / "results") == ""
    printed = as_user(OWNER, 0o022, verify, root / "results")
    assert f"{root}/results/hpcconn.json belongs to user {COLLEAGUE}" in printed


def test_a_whole_study_follows_its_folder(resumed):
    for path in (resumed / "results", *(resumed / "results").rglob("*")):
        os.chown(path, -1, LAB)
        path.chmod(0o770 if path.is_dir() else 0o660)
    hpcconn.run(write_study(resumed, statistics={"threshold": 5.5}), workers=0)
    assert unshared(resumed / "results") == []
