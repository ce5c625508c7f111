"""The same program as `splat-ssim benchmark`."""

import sys

from splat_ssim.cli import main

if __name__ == "__main__":
    sys.exit(main(["benchmark", *sys.argv[1:]]))
