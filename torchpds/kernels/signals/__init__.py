"""K iterations of the fused LASSO denoiser, and their adjoint, in one call each way.

launch.py           checks a call, and plans its memory
layout.py           the records and the scratch rows that the kernels share
unrolling.py        both devices: the loop over iterations, for one signal
any_graph.py        both devices: one iteration, for any number of agents
cpu.py, cpu_one_agent.py       the entry points, and a faster iteration for one agent
cuda.py, cuda_one_agent.py     the same for a GPU
windows.py          cuts long signals to fit on a chip
"""
