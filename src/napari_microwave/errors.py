"""The errors that a user is meant to read. Each message names a cause and a remedy."""


class InputError(ValueError):
    """A file, array or setting cannot be used."""


class DivergenceError(InputError):
    """The simulated field grew without bound."""


class Cancelled(Exception):
    """The caller asked a running computation to stop."""
