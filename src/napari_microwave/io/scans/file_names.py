"""Which antennas were on the analyser's ports, from the numbers in the names of a folder's files.

A name is a file's path within the folder, without its suffix, so tx1/rx2 reads like tx1_rx2.
"""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from napari_microwave.errors import InputError
from napari_microwave.io.scans.sweeps import listed

TRANSMITTER = r"(tx|transmit(ter)?|sender|source|src|\bt)$"
RECEIVER = r"(rx|receiver?|rec|rcv|\br)$"
_ANTENNA = r"(ant|antennas?|ports?|pairs?|element|pos|position|ch|channel|\bp|\ba)$"
_REPEAT = r"(rep|repeat|repetition|run|sweep|trial|take|avg|acq|meas|measurement|shot|\br)$"


class _Field(NamedTuple):
    label: str  # the words before the number
    number: int


@dataclass(frozen=True)
class Pairing:
    files: dict[tuple[int, ...], list[str]]  # by their antennas; by () if each has all ports
    notes: list[str]


def paired(names: Mapping[str, str], count: int, known: Collection[int]) -> Pairing:
    """For files of `count` ports each, with their `names`. `known` are the table's ports."""
    fields = {file: _fields(name) for file, name in names.items()}
    places = _labelled(fields) if count == 2 else {}
    if len(places) <= len(names) / 2:
        usual = _most_usual([_labels(each) for each in fields.values()])
        alike = [name for name in names if _labels(fields[name]) == usual]
        places = dict.fromkeys(
            alike, _likeliest([fields[n] for n in alike], count, known, alike[0])
        )
    # What a name says besides its antennas and its repeat.
    rest = {
        name: [
            _Field(field.label, -1) if k in own else field
            for k, field in enumerate(fields[name])
            if k in own or not re.search(_REPEAT, field.label) or field.number < 0
        ]
        for name, own in places.items()
    }
    usual = _most_usual([_labels(each) for each in rest.values()])
    files: dict[tuple[int, ...], list[str]] = {}
    for name in sorted(places, key=lambda name: _labels(rest[name]) != usual):
        antennas = tuple(fields[name][k].number for k in places[name])
        if _labels(rest[name]) == usual or antennas not in files:
            files.setdefault(antennas, []).append(name)
    used = {name for group in files.values() for name in group}
    notes = _check_repeats(files, rest)
    if odd := sorted(name for name in used if _labels(rest[name]) != usual):
        notes.append(
            f"{listed(odd)}: not named like the other files, but used for want of another."
        )
    if strays := [name for name in names if name not in used]:
        if len(strays) >= len(used) / 2:
            raise InputError(
                f"it holds files that are named in different ways, such as {min(used)} and "
                f"{strays[0]}. Keep each scan in a folder of its own, or give the scan's file."
            )
        notes.append(f"{listed(strays)}: not named like the other files, so left out.")
    return Pairing(files, notes)


def _fields(name: str) -> list[_Field]:
    """The last holds the words after the last number, and -1."""
    parts = re.split(r"(\d{1,18})", name.lower())
    labels = [" ".join(re.findall(r"[^\W_]+", part)) for part in parts[::2]]
    return list(map(_Field, labels, [*map(int, parts[1::2]), -1]))


def _labels(fields: list[_Field]) -> tuple[str, ...]:
    return tuple(field.label for field in fields)


def _most_usual(shapes: list[tuple[str, ...]]) -> tuple[str, ...]:
    counts = Counter(shapes)
    return max(counts, key=lambda shape: (counts[shape], -len(shape)))


def _labelled(fields: dict[str, list[_Field]]) -> dict[str, tuple[int, ...]]:
    """Which fields are the transmitter and the receiver, in each name that says so."""
    places: dict[str, tuple[int, ...]] = {}
    for name, own in fields.items():
        found = [
            [
                (len(word[0]), k)
                for k, f in enumerate(own[:-1])
                if (word := re.search(role, f.label))
            ]
            for role in (TRANSMITTER, RECEIVER)
        ]
        if all(found):  # in tx1_rx2_r3, the fuller word is the receiver
            places[name] = tuple(max(each, key=lambda match: match[0])[1] for each in found)
    return places


def _likeliest(
    names: list[list[_Field]], count: int, known: Collection[int], example: str
) -> tuple[int, ...]:
    """Which `count` fields in a row are the antennas, or none if each file has all ports."""
    labels = _labels(names[0])[:-1]
    is_labelled = any(re.search(_ANTENNA, label) for label in labels)
    if count > max(2, len(labels)) or (
        count >= len(known) and not (is_labelled and labels[count - 1 :])
    ):
        return ()
    columns = [[name[k].number for name in names] for k in range(len(labels))]

    def evidence(run: range) -> tuple[int, ...]:
        """The weightiest first."""
        values = [len(set(columns[k])) for k in run]
        return (
            max(values) > 1,
            sum(sum(n in known for n in columns[k]) > len(names) / 2 for k in run),
            sum(bool(re.search(_ANTENNA, labels[k])) for k in run),
            -sum(bool(re.search(_REPEAT, labels[k])) for k in run),
            sum(n > 1 for n in values),
            -values.count(len(names)),  # a counter, or a time
        )

    runs = sorted((range(k, k + count) for k in range(len(labels) - count + 1)), key=evidence)
    rivals = [run for run in runs if evidence(run) == evidence(runs[-1])]
    varying = {tuple(k for k in run if len(set(columns[k])) > 1) for run in rivals}
    if len(varying) != 1 or max(max(columns[k]) for k in runs[-1]) > 10**9:
        wanted = {1: "position_1", 2: "tx1_rx2"}.get(count, "ports_1_2_5_6")
        raise InputError(
            f"the names of its files, such as {example}, do not tell the antennas apart. Name "
            f"them like {wanted}, and repeats like {wanted}_rep1."
        )
    return tuple(runs[-1])


def _check_repeats(
    files: dict[tuple[int, ...], list[str]], rest: dict[str, list[_Field]]
) -> list[str]:
    """Files of the same antennas are averaged, which would ruin those of different heights."""
    first, *others = next((g for g in files.values() if rest[g[0]] != rest[g[-1]]), [""])
    if not others:
        return []
    both = f"{first} and {others[-1]}"
    for k, (one, other) in enumerate(zip(rest[first], rest[others[-1]], strict=True)):
        values = [own[k].number for own in rest.values() if len(own) > k]
        is_counter = len(files) > 1 and len(set(values)) == len(values)
        if one != other and one.label and not is_counter:
            raise InputError(
                f"{both} are of the same antennas. If they are positions of the array, name them "
                "in a column `file` of the antenna table. If they are repeats, name them rep1, "
                "rep2 and so on."
            )
    return [
        f"Files such as {both} are of the same antennas, and are averaged as repeats. If they are "
        "positions of the array, name them in a column `file` of the antenna table."
    ]
