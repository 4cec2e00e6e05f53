"""``python -m jaxband``."""

import sys

from jaxband._cli import main

sys.exit(main())
