"""NumPy's .npy and .npz files, read only after their headers pass the size limit."""

from __future__ import annotations

import math
import tokenize
import zipfile
import zlib
from typing import IO

import numpy as np

from rfpjax.io.files import MAX_ENTRIES, FilePath


def read_array(path: FilePath, name: str | None) -> np.ndarray:
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            return _member(file)
        try:
            archive = zipfile.ZipFile(file)
            names = [member.removesuffix(".npy") for member in archive.namelist() if member.endswith(".npy")]
            if name not in names and (name is not None or len(names) != 1):
                raise ValueError(f"it holds the arrays {names}. Choose one with --array.")
            with archive.open(f"{name or names[0]}.npy") as member:
                return _member(member)
        except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
            raise ValueError(f"it is a damaged .npz file ({error}).") from None


def _member(file: IO[bytes]) -> np.ndarray:
    file.seek(0)
    try:
        old = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    except (ValueError, SyntaxError, tokenize.TokenError):
        raise ValueError("it is not a NumPy array file. Save it with numpy.save.") from None
    if dtype.kind not in "biuf":
        raise ValueError(f"its dtype is {dtype}. Only real numbers are read, and nothing is unpickled.")
    if math.prod(shape) > MAX_ENTRIES:
        raise ValueError(f"it declares the shape {shape}. The limit is {MAX_ENTRIES:,} entries.")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False).astype(float, copy=False)
