"""`python -m pymanopt_mc` runs the command line."""

import sys

from pymanopt_mc.cli import main

if __name__ == "__main__":
    sys.exit(main())
