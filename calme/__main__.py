"""``python -m calme`` is the ``calme`` command."""

from calme._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
