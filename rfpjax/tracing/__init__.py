"""Turns a user's Python function into a `Program`: code that is compiled once, and data that may change."""

from rfpjax.tracing.lanes import over_columns
from rfpjax.tracing.program import Arguments, Program, capture

__all__ = ["Arguments", "Program", "capture", "over_columns"]
