"""Banded positive definite systems, and the preconditioned layer that solves with them.

functions.py   the solve and the whole run, with their gradients
layout.py      what the whole run is given
cpu.py         the LDLᵀ factorisation, and the solves with it
cpu_rows.py    one composite's share of an iteration
cpu_run.py     the whole run, and its reverse
cpu_dense.py   the same iteration on small dense programs, for `solve`
"""
