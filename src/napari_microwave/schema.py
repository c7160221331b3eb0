"""The one way to check what a user wrote: settings, studies, scanners and stored files.

Each kind of file declares its keys as a `Schema`, which is a pydantic model. `validated` fills one,
and reports the first wrong entry by its place in the file, with a remedy in plain words.
"""

import difflib
import json
import re
import tomllib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any, ClassVar, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError, WrapValidator, model_validator

from napari_microwave.errors import InputError

Model = TypeVar("Model", bound=BaseModel)

# In place of pydantic's own words, by the type of its error, or else by that type's first word.
_REMEDIES = {
    **dict.fromkeys(("missing", "too_short", "tuple"), "It needs more values"),
    **dict.fromkeys(("float", "finite"), "Give a number"),
    **dict.fromkeys(("dict", "model"), "Give a table of keys and values"),
    "int": "Give a whole number",
    "bool": "Give true or false",
    "string": "Give text",
    "too_long": "It takes at most {max_length} values",
    "greater_than": "It must be above {gt:g}",
    "greater_than_equal": "It must be at least {ge:g}",
    "less_than": "It must be below {lt:g}",
    "less_than_equal": "It must be at most {le:g}",
}


class EntryError(InputError):
    """An entry of a schema is wrong.

    `place` holds the keys and list indices that lead to it, and `words` say the same for a user.
    """

    def __init__(self, problem: str, place: tuple[Any, ...] = (), words: str = "") -> None:
        super().__init__(f"{words}: {problem}" if words else problem)
        self.problem, self.place = problem, place


class Schema(BaseModel):
    """An immutable table of named entries. A key that it does not declare is refused."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    noun: ClassVar[str] = "key"
    """What an entry is called, in the message on an unknown one."""
    advice: ClassVar[str] = ""
    """What that message advises if no known key is spelt alike. By default it lists them."""

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        known = cls.model_fields
        for key in given if isinstance(given, dict) else ():
            if key not in known:
                remedy = hint(key, known, cls.advice)
                raise EntryError(f"there is no such {cls.noun}. {remedy}", (key,))
        return given


def validated(schema: type[Model], given: Any) -> Model:
    """The `given` table as an instance of `schema`, or an `EntryError` on its first wrong entry.

    A validator of the schema raises a `ValueError`, such as an `InputError`, with whole sentences.
    """
    try:
        return schema.model_validate(given)
    except ValidationError as errors:
        error = errors.errors()[0]
    place, kind, details = error["loc"], error["type"], error.get("ctx", {})
    if kind == "value_error":
        problem = str(details["error"])
        place += getattr(details["error"], "place", ())
    elif kind == "missing" and isinstance(place[-1], str):
        problem = "it is missing. Add it."
    else:
        remedy = _REMEDIES.get(kind) or _REMEDIES.get(kind.split("_")[0], "")
        remedy = remedy.format_map(details) or error["msg"].replace("Input", "It")
        problem = _refusal(error["input"], remedy)
    raise EntryError(problem, place, _in_words(place, given))


def _refusal(value: Any, remedy: str) -> str:
    """Shows a wrong value, and a list of words as it was typed."""
    value = " ".join(map(str, value)) if isinstance(value, list) else value
    return f"it is empty. {remedy}." if value == "" else f"{value!r:.80} cannot be used. {remedy}."


def _in_words(place: tuple[Any, ...], table: Any) -> str:
    """Names an entry as a user finds it: solid 3 (lid), hole 1, `radius_mm`."""
    words = ""
    for step in place:
        if isinstance(step, str):
            words, key = f"{words}, `{step}`", step
            table = table.get(step) if isinstance(table, dict) else None
        elif isinstance(table, list) and table[step:] and isinstance(table := table[step], dict):
            name = f"port {table['port']}" if "port" in table else table.get("name")
            words = words.removesuffix(f"`{key}`") + numbered(key.removesuffix("s"), step, name)
    return words.removeprefix(", ").replace("`, `", ".")


def numbered(noun: str, index: int, name: object) -> str:
    """A table of a list, counted from 1, and with its name if it has one: solid 3 (lid)."""
    return f"{noun} {index + 1}" + (f" ({name})" if name else "")


def hint(word: str, known: Collection[str], otherwise: str = "") -> str:
    """A sentence that helps with an unknown word: the nearest known one, or else all of them."""
    if close := difflib.get_close_matches(word.lower(), known, n=1):
        return f"Did you mean `{close[0]}`?"
    return otherwise or f"Use one of {', '.join(known)}."


def wanted(what: str, test: Callable[[Any], Any]) -> WrapValidator:
    """For `Annotated`: a value must have its type and pass `test`, or the remedy is `what`."""

    def check(given: Any, typed: Callable[[Any], Any]) -> Any:
        with suppress(ValueError):
            if test(value := typed(given)):
                return value
        raise ValueError(_refusal(given, f"Give {what}"))

    return WrapValidator(check)


def between(lowest: float, highest: float, unit: str) -> WrapValidator:
    """For `Annotated`: a range of numbers. One outside it is mostly in another `unit`."""
    what = f"a number from {lowest:g} to {highest:g}, {unit}"
    return wanted(what, lambda number: lowest <= number <= highest)


def require(holds: object, problem: str) -> None:
    """Raises an `InputError` unless a condition `holds`."""
    if not holds:
        raise InputError(problem)


@contextmanager
def within(place: object) -> Iterator[None]:
    """Puts `place` before the message of any `InputError`, even that of a wrong setting."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


def parse_toml(text: str) -> dict[str, Any]:
    """Outside quotes, any space counts as one, such as the no-break space of a web page."""
    kept = r'"(?:\\.|[^"\\\n])*"|' r"'[^'\n]*'|#.*"
    spaced = re.sub(rf"({kept})|[^\S \r\n]|[\ufeff\u200b\x1a]", lambda m: m[1] or " ", text)
    try:
        return tomllib.loads(spaced)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"it is not TOML: {error}. Correct that line.") from None


def as_toml(value: Any) -> str:
    """A value as TOML on one line, which tomli-w does not offer. None gives an empty text."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}={as_toml(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(as_toml, value))}]"
    if isinstance(value, str | bool):  # JSON is TOML too, but for one control character
        return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
    return "" if value is None else repr(np.asarray(value).tolist())


def readable_version(found: Any, newest: int) -> int:
    """The `format_version` of a file of any kind. Only a newer one than ours is refused."""
    is_whole = type(found) in (int, float) and found >= 1 and found % 1 == 0
    require(is_whole, f"its `format_version` is {found!s:.40}. Give a whole number, from 1.")
    require(
        found <= newest,
        f"it is in a newer format: its `format_version` is {found:g}, but this release reads up "
        f"to {newest}. Upgrade napari-microwave.",
    )
    return int(found)
