"""Version 2 of the matched mirror, in which a further decoy costs one look-up a value."""
