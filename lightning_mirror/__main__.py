"""``python -m lightning_mirror`` is the ``lightning-mirror`` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
