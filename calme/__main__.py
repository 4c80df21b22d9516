"""``python -m calme`` is the ``calme`` command."""

from calme._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
