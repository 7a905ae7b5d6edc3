"""Tools that know no set and no game."""
