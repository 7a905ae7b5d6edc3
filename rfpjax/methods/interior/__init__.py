"""The path of smoothed equilibria, followed by Newton steps in place of sampling."""
