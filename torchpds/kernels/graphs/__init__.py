"""A graph's share of an iteration, in one pass over its edges on the CPU.

dual.py    the pass as `core.iteration.Dual` asks, and its formula in PyTorch operations
cpu.py     the pass and its derivative
"""
