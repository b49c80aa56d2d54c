"""`python -m sfilter` is the `sfilter` command."""

import sys

from sfilter.cli import main

if __name__ == "__main__":
    sys.exit(main())
