"""A bank of filters, a projection and the transposed filters, in one pass over the CPU's memory.

    dual.py          a composite's dual for Algorithm 1, whose steps run in the kernel
    functions.py     what callers use, and the same formulas in PyTorch operations
    layout.py        how an image is cut into bands, and a band into chunks of blocks
    cpu.py           the bodies of the operators
    cpu_sweeps.py    one band's work, going forward and backward
    cpu_products.py  the three matrix products, which are nearly all the arithmetic
    cpu_entries.py   what happens to each response: the projections, and the energy
    cpu_borders.py   copies an image into a padded band, and folds one back

The responses of a chunk stay in the cache, so each dual is read once and written once.
"""
