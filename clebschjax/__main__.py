"""`python -m clebschjax` is the `clebschjax` command."""

import sys

from clebschjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
