"""One module a suite. Each has `cases(settings)`."""
