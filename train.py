"""The same as `ebmt train`."""

import sys

from ebmt_torch.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
