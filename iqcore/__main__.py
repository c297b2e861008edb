"""``python -m iqcore`` is the ``iqcore`` command."""

from iqcore._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
