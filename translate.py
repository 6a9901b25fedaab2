"""The same as `ebmt translate`."""

import sys

from ebmt_torch.cli import main

if __name__ == "__main__":
    main(["translate", *sys.argv[1:]])
