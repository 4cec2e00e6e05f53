"""``python -m jaxband``."""

import sys

from jaxband._cli import main

if __name__ == "__main__":
    sys.exit(main())
