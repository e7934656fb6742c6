"""The exact fused LASSO prox.

launch.py   picks the method
cpu.py      the taut string and a dynamic program, which covers every case; and the gradients
scans.py    any device: an active-set method in PyTorch operations
cuda.py     the same method, in one launch on a GPU
"""
