"""What kernels are written with, and how one source serves both compilers.

A kernel is written in *blocks*: short vectors with arithmetic, `load`, `store`, `where` and a few
more operations. Each compiler has a module that gives those names a meaning:

    numba_blocks     a block is an LLVM vector, in the registers of one CPU thread
    triton_blocks    a block is spread over the threads of one GPU program

A shared module, such as `signals/any_graph.py`, imports the Numba names and is compiled by Numba
as it stands. For a GPU, `compiling.with_names` makes a second module from the same function
bodies, in which those names are Triton's:

    signals/any_graph.py --+-- as it stands --------------------> Numba  (signals/cpu.py)
                           +-- with_names(triton_blocks.NAMES) -> Triton (signals/cuda.py)

The same tool swaps a part, as when `signals/cpu.py` gives the loop a faster iteration for one
agent, and fixes a constant at compile time. Shared code keeps to what both compilers accept: `for`
over `range`, `if`, named tuples, and no early `return`.

`compiling` also holds Numba's cache on disk, `threads` spreads work over torch's CPU threads, and
`memory` recycles large tensors.
"""
