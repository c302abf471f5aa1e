"""Full-order models: P1 finite elements solved by PETSc or SciPy, or a user's own solver, over many parameters."""
