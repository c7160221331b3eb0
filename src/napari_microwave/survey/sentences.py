"""Warnings that more than one check gives. Equal sentences reach the user once."""

from collections.abc import Iterable

from napari_microwave.survey.scan import Antennas

FEWEST_RECEIVERS = 25  # of all views together
FEWEST_PAIRS = {3: 45, 2: 21}  # by dimensions: those of 10 and of 7 antennas


def too_few(pairs: int, fewest: int) -> list[str]:
    if pairs >= fewest:
        return []
    return [
        f"Only {pairs} pairs of a source and a receiver are measured, too few for an image: many "
        f"objects fit them. Measure at least {fewest}, and better hundreds; in a simulation, raise "
        "`antenna_count` or lower `receiver_spacing_mm`."
    ]


def absent_ports(ports_off: Iterable[int], antennas: Antennas) -> list[str]:
    if absent := sorted({*ports_off} - {*antennas.ports.tolist()}):
        return [f"`ports_off` names port {port_list(absent)}, which the scan does not have."]
    return []


def port_list(ports: Iterable[int], joint: str = ", ") -> str:
    return joint.join(map(str, ports))
