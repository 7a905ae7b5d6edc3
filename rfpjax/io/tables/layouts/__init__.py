"""The layouts of preferences. Each has `fits`, which tests it against the columns, and `read`."""
