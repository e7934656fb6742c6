"""Runs Triton's compiled PTX with no GPU, and reports races and stray accesses.

    driver.py        stands in for CUDA's driver, so that Triton compiles and launches CPU tensors
    parsing.py       from PTX text to a list of instructions
    arithmetic.py    what each instruction computes
    memory.py        global and shared memory, which remember who touched each byte
    machine.py       runs blocks one after another, and each warp up to its next barrier

A warp runs far ahead of the others, so a missing barrier changes the result as well as being
reported. It does not model SASS or timing, and its divisions and roots are exact.
"""
