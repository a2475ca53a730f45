"""A user's batches to a Design and back, and calling their model. Knows no Lightning."""
