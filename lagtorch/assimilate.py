"""python -m lagtorch.assimilate"""

import sys

from lagtorch.cli.assimilate import main

if __name__ == "__main__":
    sys.exit(main())
