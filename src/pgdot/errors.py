"""The error that reaches users without a traceback."""


class InputError(Exception):
    """Something that the user can put right. The message names the cause and the fix."""


def brief(error: BaseException) -> str:
    """One line on the root cause of someone else's exception."""
    while error.__cause__ is not None:
        error = error.__cause__
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {lines[0]}" if lines else type(error).__name__
