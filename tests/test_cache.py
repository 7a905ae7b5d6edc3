import os
import sys

import jax
import pytest

from rfpjax.cli import cache

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it sets POSIX modes")


@pytest.fixture
def used(tmp_path, monkeypatch):
    """The folder that the command would give to JAX."""
    settings = {}
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return lambda: cache.configure() or settings["jax_compilation_cache_dir"]


def test_a_new_folder_is_private(used, tmp_path):
    assert used() == str(tmp_path / "cache/rfpjax") and os.stat(used()).st_mode & 0o777 == 0o700


@pytest.mark.parametrize(("part", "mode"), [("cache/rfpjax", 0o770), ("cache/rfpjax", 0o1777), ("cache", 0o777)])
def test_a_folder_that_others_can_write_to_or_swap_is_not_used(used, tmp_path, part, mode):
    used()
    (tmp_path / part).chmod(mode)
    with pytest.warns(UserWarning, match="others can write"):
        assert used() is None


def test_a_file_that_others_can_change_is_not_run(used, tmp_path):
    used()
    (tmp_path / "cache/rfpjax/program").touch()
    (tmp_path / "cache/rfpjax/program").chmod(0o666)
    assert used()
    (tmp_path / "cache/rfpjax").chmod(0o755)
    with pytest.warns(UserWarning, match="others can write to .*program"):
        assert used() is None


def test_the_folder_of_another_user_is_not_used(used, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    with pytest.warns(UserWarning, match="another user"):
        assert used() is None


def test_a_chosen_folder_is_held_to_the_same_rule_through_a_link(used, tmp_path, monkeypatch):
    (tmp_path / "real").mkdir(0o700)
    (tmp_path / "link").symlink_to(tmp_path / "real")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "link"))
    assert used() == str(tmp_path / "real")
    (tmp_path / "real").chmod(0o777)
    with pytest.warns(UserWarning, match="others can write"):
        assert used() is None
