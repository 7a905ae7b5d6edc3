"""The games that the suites solve, each with its own independent judge."""
