"""Times the chamber of openems.py in openEMS: python3 openems_chamber.py CHAMBER_AS_JSON FOLDER"""

import json
import sys
import time
from pathlib import Path

import numpy as np
from CSXCAD import ContinuousStructure
from openEMS import openEMS

HAIR_MM = 0.01


def run(chamber, steps, folder):
    """The processor's seconds with the set-up, and the ports. The first is driven."""
    solver, model = openEMS(NrTS=steps, EndCriteria=1e-30), ContinuousStructure()
    solver.SetCSX(model)
    solver.SetGaussExcite(chamber["hertz"], chamber["hertz"])
    solver.SetBoundaryCond([f"PML_{cells}" if cells else "PEC" for cells in chamber["layers"]])
    model.GetGrid().SetDeltaUnit(1e-3)
    lines = [np.array(line) for line in chamber["lines"]]
    for axis, line in zip("xyz", lines, strict=True):
        model.GetGrid().SetLines(axis, line)
    liquid = model.AddMaterial("liquid", epsilon=chamber["liquid"], kappa=chamber["conductivity"])
    metal, air = model.AddMetal("metal"), model.AddMaterial("air", epsilon=1)
    for number, solid in enumerate(chamber["solids"]):
        # Metal keeps its surface.
        box = solid["box"] + np.outer([-1, 1], [HAIR_MM] * 3) * (1 if solid["is_metal"] else -1)
        (metal if solid["is_metal"] else liquid).AddBox(*box, priority=2 * number)
        for ends, radius in solid["holes"]:
            air.AddCylinder(*np.clip(ends, *box), radius, priority=2 * number + 1)

    ports, top = [], 2 * len(chamber["solids"])
    for (start, end), feed in chamber["wires"]:
        axis = int(np.abs(np.subtract(end, start)).argmax())
        start, end = sorted([start, end], key=lambda point: point[axis])
        node = np.array([np.abs(line - at).argmin() for line, at in zip(lines, feed, strict=True)])
        node[axis] = np.searchsorted(lines[axis], feed[axis]) - 1
        gap = [
            [line[index] for line, index in zip(lines, at, strict=True)]
            for at in (node, node + np.eye(3, dtype=int)[axis])
        ]
        for arm in ((start, gap[0]), (gap[1], end)):
            metal.AddCurve(np.transpose(arm), priority=top)
        drive = float(not ports)
        ports.append(solver.AddLumpedPort(len(ports), 50, *gap, axis, drive, priority=top + 1))
    began = time.process_time()
    solver.Run(str(folder), numThreads=1)
    return time.process_time() - began, ports


def main():
    vars(np).update(int=int, float=float, complex=complex)  # openEMS 0.0.35 uses these old names
    chamber, folder = json.loads(sys.argv[1]), Path(sys.argv[2])
    # Both runs are longer than the pulse, which openEMS would otherwise cut short.
    shorter, _ = run(chamber, chamber["steps"], folder / "shorter")
    longer, ports = run(chamber, 2 * chamber["steps"], folder / "longer")
    for port in ports:
        port.CalcPort(str(folder / "longer"), np.array([chamber["hertz"]]))
    level = np.linalg.norm([port.uf_ref for port in ports[1:]]) / abs(ports[0].uf_inc[0])
    (folder / "found.json").write_text(json.dumps([longer - shorter, level]))


if __name__ == "__main__":
    main()
