"""The exceptions of this package."""


class InputError(ValueError):
    """An argument, file or circuit that cannot be used. The message names the cause."""


class CommandFailed(RuntimeError):
    """A job or an analysis failed although the input was fine."""


class ResultWarning(UserWarning):
    """A finding of an analysis that its results and its summary also hold."""
