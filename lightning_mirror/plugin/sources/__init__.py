"""Where the rows of a run come from. Each file implements ``engine.source.Source``."""
