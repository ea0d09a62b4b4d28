"""`python -m jaxsamplers`: the command line."""

from jaxsamplers.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
