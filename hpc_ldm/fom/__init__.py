"""Full-order models: P1 finite elements and backward Euler, solved by PETSc or SciPy."""
