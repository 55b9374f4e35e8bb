import os
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import bayesmi as bmi
from bayesmi.joint.mcmc import cache, compiling
from tests.cohorts import cohort


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESMI_CACHE", str(tmp_path / "cache"))
    return cache.folder()


def test_a_later_process_compiles_nothing_and_gets_the_same_draws(folder, caplog):
    data, settings = cohort(300, gaps=False), dict(jax.config.values)

    def fit_afresh():
        compiling._compiled.cache_clear()
        caplog.clear()
        with jax.log_compiles(True):
            fit = bmi.JointModel("Surv(time, status) ~ x", data).fit(seed=1, progress=False)
        return fit.summary(), "Compiling" in caplog.text

    (first, compiled), (second, compiled_again) = fit_afresh(), fit_afresh()
    assert compiled
    assert not compiled_again
    assert first.equals(second)
    assert jax.config.values == settings
    (entry,) = folder.iterdir()
    content = entry.read_bytes()
    assert not any(struct.pack("d", x) in content for x in np.r_[data.x, data.time[data.time < 8]])


def test_a_damaged_entry_is_passed_over_and_replaced(folder):
    cache.write("a", b"code")
    (entry,) = folder.iterdir()
    for size in (34, 10, 0):
        os.truncate(entry, size)
        assert cache.read("a") is None
    cache.write("a", b"code")
    assert (cache.read("a"), cache.read("b")) == (b"code", None)


def test_the_entries_unused_for_longest_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    for name in "ab":
        cache.write(name, bytes(1000))
    for entry in folder.iterdir():
        os.utime(entry, (0, 0))
    cache.read("a")
    cache.write("c", bytes(1000))
    assert [cache.read(name) is not None for name in "abc"] == [True, False, True]


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_nothing_is_read_that_another_user_could_have_written(folder):
    cache.write("a", b"code")
    (entry,) = folder.iterdir()
    assert [path.stat().st_mode & 0o077 for path in (folder, entry)] == [0, 0]
    for path in (entry, folder):
        path.chmod(0o777)
        assert cache.read("a") is None
        path.chmod(0o700)
        assert cache.read("a") == b"code"


@pytest.mark.parametrize("name", ["", "a file/below", "~/cache"])
def test_the_folder_may_be_none_unusable_or_under_home(name, tmp_path, monkeypatch):
    (tmp_path / "a file").write_text("")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("BAYESMI_CACHE", name)
    cache.write("a", b"code")
    assert (cache.read("a") == b"code") == (tmp_path / "home").exists() == (name == "~/cache")


UPGRADE = """
import pathlib, sys
sys.path.insert(0, sys.argv[1])
import bayesmi
if sys.argv[2] == "upgraded":
    source = pathlib.Path(bayesmi.__file__).with_name("arrays.py")
    source.write_text(source.read_text("utf-8") + "NEW = 1", "utf-8")
from bayesmi.joint.mcmc import cache
cache.write("a", b"code")
print(cache.read("a"))
"""


@pytest.mark.parametrize(
    ("how", "found"), [("as it was", "b'code'"), ("upgraded", "None"), ("zipped", "None")]
)
def test_nothing_is_cached_unless_the_source_is_the_code_in_memory(how, found, folder, tmp_path):
    copy = tmp_path / "copy"
    shutil.copytree(Path(bmi.__file__).parent, copy / "bayesmi")
    where = shutil.make_archive(copy, "zip", copy) if how == "zipped" else copy
    command = [sys.executable, "-c", UPGRADE, where, how]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.stdout.strip() == found, done.stderr
    assert len(list(folder.iterdir())) == (found != "None")


def test_there_is_no_cache_where_its_owner_cannot_be_checked(folder, monkeypatch):
    monkeypatch.delattr(os, "getuid")
    assert cache.folder() is None
