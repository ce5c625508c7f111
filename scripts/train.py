"""The same program as `splat-ssim train`."""

import sys

from splat_ssim.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
