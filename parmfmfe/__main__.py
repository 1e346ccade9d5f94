"""`python -m parmfmfe`."""

import sys

from parmfmfe.cli.main import main

sys.exit(main())
