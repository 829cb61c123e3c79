"""`python -m mirrorstep` is the `mirrorstep` command."""

from ._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
