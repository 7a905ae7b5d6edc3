"""Sets that have a cheap projection and a cheap support function."""
