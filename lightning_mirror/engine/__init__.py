"""One run: its decoys, its mixer, and the explanation of its model. Knows no Lightning."""
