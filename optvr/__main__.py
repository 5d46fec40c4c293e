"""`python -m optvr`."""

from optvr.cli import main

if __name__ == "__main__":
    main()
