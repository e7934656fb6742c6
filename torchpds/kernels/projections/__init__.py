"""Parallel-beam projections, with no matrix.

A ray sums an image's bilinear interpolant at points one pixel apart. With the pixel (size // 2,
size // 2) as the origin, the point v of the ray u lies at

    column = u·cos + v·sin        row = v·cos − u·sin

where v is a whole number, and u is the ray's detector less `centre`. The back-projection spreads a
ray's value over the same points, with the same weights, so it is the exact adjoint.

    geometry.py    a scanner, and the size of its results
    cpu.py         the kernel, which takes an image in tiles
    cpu_cells.py   the vector operations that only this kernel needs
    chunks.py      the same in PyTorch, for any other device
    functions.py   the operator and its derivatives
"""
