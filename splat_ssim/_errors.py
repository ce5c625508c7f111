"""The error that the commands show without a traceback."""


class UserError(ValueError):
    """Something that the user can mend. The message names the file or flag, and the cause."""
