"""Readers for the files that people keep games and preferences in.

A reader raises ValueError with the place and the remedy where a file is wrong or ambiguous. Nothing is unpickled.
"""

from rfpjax.io.orlibrary import read_cover
from rfpjax.io.readers import from_open_spiel, read_capacities, read_efg, read_matrix, read_preferences
from rfpjax.io.table import Reading, Table

__all__ = [
    "Reading",
    "Table",
    "from_open_spiel",
    "read_capacities",
    "read_cover",
    "read_efg",
    "read_matrix",
    "read_preferences",
]
