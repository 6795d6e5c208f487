"""`python -m gpy_mufi` is `gpy-mufi`."""

import sys

from gpy_mufi.cli import main

if __name__ == "__main__":
    sys.exit(main())
