import sys

from pyro_causal.cli import main

if __name__ == "__main__":
    sys.exit(main())
