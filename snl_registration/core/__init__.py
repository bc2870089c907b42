"""The solver, a module for each stage. It needs only NumPy, SciPy and networkx."""
