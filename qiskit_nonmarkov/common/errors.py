"""The exceptions of this package."""


class InputError(ValueError):
    """An argument, a file or a circuit cannot be used.

    The message names the cause and, where there is one, the remedy. This is a subclass of
    ``ValueError``, so code that catches ``ValueError`` catches it too.
    """


class CommandFailed(RuntimeError):
    """A job or an analysis failed although the input was fine."""


class ResultWarning(UserWarning):
    """A warning about an analysis, which its results and its summary also report."""
