"""The errors that a user is meant to read. Each message names a cause and a remedy."""


class InputError(ValueError):
    """A file, array or setting cannot be used."""


class SettingError(InputError):
    """A setting is unknown or has a wrong value. `key` names it."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key, self.problem = key, problem

    def __str__(self) -> str:
        return f"Setting `{self.key}`: {self.problem}"


class DivergenceError(InputError):
    """The simulated field grew without bound."""


class Cancelled(Exception):
    """The caller asked a running computation to stop."""
