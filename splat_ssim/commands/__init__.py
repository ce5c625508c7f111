"""The smaller subcommands of `splat-ssim`. Each module has `main(arguments) -> exit code`."""
