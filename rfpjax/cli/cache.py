"""Keeps compiled programs between runs. JAX runs what it finds in the folder, so no one else may write there."""

from __future__ import annotations

import os
import stat
import sys
import warnings
from pathlib import Path

# A program that compiles faster than this is not worth a file.
LEAST_SECONDS = 0.2
OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH


def configure() -> None:
    import jax

    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    folder = None if chosen == "" else private_folder(chosen)
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    if chosen is None:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", LEAST_SECONDS)


def private_folder(chosen: str | None) -> Path | None:
    """The chosen folder or the usual one, made if need be. None if it cannot be used or trusted."""
    try:
        if chosen and "://" in chosen:
            fault: str | None = f"who can write to {chosen} cannot be checked"
        else:
            folder = Path(
                chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "rfpjax")
            ).resolve()
            for part in (*reversed(folder.parents), folder):
                if not part.exists():
                    part.mkdir(mode=0o700, exist_ok=True)
            if not (fault := _fault(folder)):
                return folder if folder.is_dir() and os.access(folder, os.W_OK) else None
    except (OSError, RuntimeError):  # Without a cache, a run is only slower.
        return None
    warnings.warn(
        f"compiled programs are not kept, as {fault}. Set JAX_COMPILATION_CACHE_DIR to a folder of your own.",
        stacklevel=2,
    )
    return None


def _fault(folder: Path) -> str | None:
    if sys.platform == "win32":  # Modes say nothing there, but a user's profile is private.
        return None if folder.is_relative_to(Path.home().resolve()) else f"{folder} is outside your profile"
    user, own = os.geteuid(), folder.stat()
    if own.st_uid != user:
        return f"{folder} belongs to another user"
    if own.st_mode & OTHERS_WRITE:
        return f"others can write to {folder}"
    # Whoever can write to a parent can swap the folder, unless the parent is sticky, as /tmp is.
    for parent in folder.parents:
        above = parent.stat()
        if above.st_uid not in (user, 0) or (above.st_mode & OTHERS_WRITE and not above.st_mode & stat.S_ISVTX):
            return f"others can write to {parent}"
    for entry in folder.iterdir():
        # Others can reach a file only through a folder that they may enter.
        file = entry.lstat()
        reachable = stat.S_IWGRP * bool(own.st_mode & stat.S_IXGRP) | stat.S_IWOTH * bool(own.st_mode & stat.S_IXOTH)
        if file.st_uid != user or file.st_mode & reachable:
            return f"others can write to {entry}"
    return None
