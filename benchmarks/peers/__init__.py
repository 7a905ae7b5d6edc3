"""Rivals, each set up as well as we know how."""
