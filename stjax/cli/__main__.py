"""`python -m stjax.cli`."""

import sys

from stjax.cli import main

sys.exit(main())
