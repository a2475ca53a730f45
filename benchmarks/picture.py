"""Draws docs/selection.png, from the data of examples/quickstart.py."""

from pathlib import Path

from lightning_mirror import select_features
from lightning_mirror.simulate import factor_design

if __name__ == "__main__":
    X, y, _ = factor_design(p=100)
    figure = select_features(X, y).plot("statistics")
    figure.set_size_inches(8, 2.6)
    figure.savefig(Path(__file__).parents[1] / "docs" / "selection.png", dpi=100)
