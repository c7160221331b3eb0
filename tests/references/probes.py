"""Tables as a dielectric probe saves them."""

import numpy as np

GHZ = np.linspace(0.2, 5, 49)
SIEMENS = 2e9 * np.pi * 8.8541878e-12  # S/m for each unit of ε″ at 1 GHz


def debye(infinite, poles, conductivity, ghz=GHZ):
    """ε′ - jε″. `poles` are (Δε, τ in ps)."""
    relaxing = sum(step / (1 + 2e-3j * np.pi * ghz * tau) for step, tau in poles)
    return infinite + relaxing - 1j * conductivity / (SIEMENS * ghz)


def probe_table(values, headings="frequency,e',e''", hertz=1e9, loss=lambda e: -e.imag):
    rows = np.column_stack([GHZ * hertz, values.real, loss(values)])
    return "\n".join([headings, *(",".join(map(str, row)) for row in rows)])
