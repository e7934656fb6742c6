"""Banded positive definite systems, in linear time.

functions.py   the solve, with its gradients
cpu.py         the LDLᵀ factorisation, and the solves with it
"""
