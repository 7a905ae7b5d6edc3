"""Readers for the files that people keep games and preferences in.

A reader raises ValueError with the place and the remedy where a file is wrong or ambiguous. Nothing is unpickled.
"""

from rfpjax.io.orlibrary import read_cover
from rfpjax.io.readers import read_capacities, read_matrix, read_preferences
from rfpjax.io.table import Reading, Table

__all__ = ["Reading", "Table", "read_capacities", "read_cover", "read_matrix", "read_preferences"]
