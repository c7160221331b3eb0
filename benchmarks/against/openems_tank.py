"""Solves the tank of edges_openems.py with openEMS: python3 openems_tank.py TANK_AS_JSON FOLDER"""

import json
import sys
from pathlib import Path

import numpy as np
from CSXCAD import ContinuousStructure
from openEMS import openEMS
from openEMS.physical_constants import EPS0

STEPS = 8000  # of 1.9 ps


def waves(tank, content, driven, folder):
    """The voltages (incident | reflected, frequency, port) while one port is driven."""
    solver, model = openEMS(NrTS=STEPS, EndCriteria=1e-7), ContinuousStructure()
    solver.SetCSX(model)
    solver.SetGaussExcite(1.6e9, 1.5e9)
    solver.SetBoundaryCond(["PEC"] * 6)
    model.GetGrid().SetDeltaUnit(1e-3)
    for axis, size in zip("xyz", tank["size"], strict=True):
        model.GetGrid().SetLines(axis, np.arange(size + 1.0))
    liquid = model.AddMaterial("liquid", epsilon=tank["liquid"][0], kappa=tank["liquid"][1])
    liquid.AddBox([0, 0, 0], [*tank["size"][:2], tank["level"]], priority=1)
    if content == "foil":
        model.AddMetal("foil").AddBox(*tank["foil"], priority=2)
    if content == "ball":
        ball = model.AddMaterial("ball", epsilon=tank["ball"][0], kappa=tank["ball"][1])
        ball.AddSphere(tank["centre"], tank["radius"], priority=2)

    metal, ports = model.AddMetal("wires"), []
    for number, wire in enumerate(tank["wires"]):
        half = np.eye(3)[wire["axis"]] * tank["gap"] / 2
        gap = [wire["feed"] - half, wire["feed"] + half]
        for start, end in zip(wire["points"][:-1], wire["points"][1:], strict=True):
            is_fed = (np.clip(wire["feed"], start, end) == wire["feed"]).all()
            for piece in [(start, gap[0]), (gap[1], end)] if is_fed else [(start, end)]:
                metal.AddBox(*piece, priority=3)
        direction, drive = "xyz"[wire["axis"]], float(number == driven)
        for cell in range(tank["gap"]):
            ends = [gap[0] + (cell + end) * np.eye(3)[wire["axis"]] for end in (0, 1)]
            ohm = 50 / tank["gap"]
            ports.append(solver.AddLumpedPort(len(ports), ohm, *ends, direction, drive, priority=4))
    solver.Run(folder, numThreads=1)

    # A longer port would probe its current off centre, so each gap is a row of one-cell ports.
    frequencies, shape = np.array(tank["frequencies"]), (len(tank["wires"]), tank["gap"], -1)
    for port in ports:
        port.CalcPort(folder, frequencies)
    voltages = np.reshape([port.uf_tot for port in ports], shape)
    currents = np.reshape([port.if_tot for port in ports], shape)
    # The probes leave out the liquid in the gap's own cells, which belongs to the antenna.
    liquid = 2j * np.pi * frequencies * EPS0 * tank["liquid"][0] + tank["liquid"][1]
    voltage, current = voltages.sum(axis=1), (currents + 1e-3 * liquid * voltages).mean(axis=1)
    return np.array([(voltage + sign * 50 * current).T for sign in (1, -1)])


def main():
    vars(np).update(int=int, float=float, complex=complex)  # openEMS 0.0.35 uses these old names
    tank, folder, found = json.loads(sys.argv[1]), Path(sys.argv[2]), []
    for content in ("nothing", "ball", "foil"):
        ports = range(len(tank["wires"]))
        runs = [waves(tank, content, port, str(folder / f"{content}{port}")) for port in ports]
        incident, reflected = np.stack(runs, axis=-1)
        found.append(reflected @ np.linalg.inv(incident))
    np.save(folder / "s.npy", found)


if __name__ == "__main__":
    main()
