"""`python -m gpucpd`, the same as the `gpucpd` command."""

from gpucpd.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
