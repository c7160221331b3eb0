"""The paper's hybrid solver of Maxwell's equations, and its exact transpose, in scaled units.

Finite elements (FE) fill a box round the imaged region, and finite differences (FD) the rest.
docs/method.md derives the scheme. To read the code, begin with `solver`.

    solver           forward solves, and the gradient by an adjoint solve
    sources          plane waves and receivers on the grid
    discretisation   the time step, local time stepping, absorbing boundaries, and what a step skips
    layout           where each node lies in the kernels' arrays

These hold the kernels. Editing one compiles them all anew.

    scheme           the update tables, and the discrete equation at one vector of nodes
    coarse           a time step on the coarse grid
    fine             a time step on the refined region
    stepping         the time loop, and how threads share it
"""
