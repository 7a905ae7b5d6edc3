"""Saddle points of convex-concave games, on sets that may be known only through a membership test."""

import importlib as _importlib
import typing as _typing
from importlib.util import find_spec as _find_spec

__version__ = "0.1.0"

if _typing.TYPE_CHECKING:
    from rfpjax._api import *  # noqa: F403
else:
    # The names in `_api` load on first use, so that `rfpjax --help` does not wait for JAX.
    def __getattr__(name: str) -> _typing.Any:
        if name.isidentifier() and not name.startswith("_") and _find_spec(f"rfpjax.{name}"):
            return _importlib.import_module(f"rfpjax.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = _importlib.import_module("rfpjax._api")
            globals().update(__all__=api.__all__)
            if name in api.__all__:
                globals()[name] = getattr(api, name)
        if name not in globals():
            raise AttributeError(f"module 'rfpjax' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return list(__getattr__("__all__"))
