"""Solves a model of openems_designs.py: python3 openems_boxes.py MODEL.json RESULT.npy"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from CSXCAD import ContinuousStructure
from openEMS import openEMS


def first_column(given, folder):
    """S (frequency, port) while the first port is driven."""
    hertz, ohm = np.array(given["hertz"]), 50
    solver, model = openEMS(NrTS=given["steps"], EndCriteria=1e-30), ContinuousStructure()
    solver.SetCSX(model)
    solver.SetGaussExcite(hertz.mean(), 0.9 * hertz.mean())
    solver.SetBoundaryCond([given["boundary"]] * 6)
    model.GetGrid().SetDeltaUnit(1e-3)
    for axis, lines in zip("xyz", given["lines"], strict=True):
        model.GetGrid().SetLines(axis, lines)
    for number, (box, values) in enumerate(given["solids"]):
        name = f"solid{number}"
        made = model.AddMaterial(name, **values) if values else model.AddMetal(name)
        made.AddBox(*box, priority=number)
    top = len(given["solids"])
    ports = [
        solver.AddLumpedPort(number, ohm, *box, axis, float(not number), priority=top)
        for number, (box, axis, _) in enumerate(given["ports"])
    ]
    solver.Run(folder, numThreads=1)

    for port in ports:
        port.CalcPort(folder, hertz)
    voltage, current = np.array([(port.uf_tot, port.if_tot) for port in ports]).swapaxes(0, 1)
    # The probes leave out the dielectric in the port's own cells, which belongs to the antenna.
    current += 2j * np.pi * np.outer([farad for *_, farad in given["ports"]], hertz) * voltage
    incident, reflected = voltage + ohm * current, voltage - ohm * current
    tails = [
        abs(port.ut_tot[-len(port.ut_tot) // 10 :]).max() / abs(port.ut_tot).max() for port in ports
    ]
    print("The last tenth of each port's voltage, over its peak:", tails)
    print("What the loads reflect:", abs(incident[1:] / reflected[1:]).max(initial=0))
    return (reflected / incident[0]).T


def main():
    vars(np).update(int=int, float=float, complex=complex)  # openEMS 0.0.35 uses these old names
    model, result = (Path(name).resolve() for name in sys.argv[1:])
    with tempfile.TemporaryDirectory() as folder:
        np.save(result, first_column(json.loads(model.read_bytes()), folder))


if __name__ == "__main__":
    main()
