"""K iterations of the total variation denoiser on images and volumes, and their adjoint.

launch.py      checks a call
units.py       rescales a call whose squares would leave the range of a float
layout.py      how an image lies in working memory
formulas.py    both devices: an iteration's two passes and their adjoints, for a block of pixels
cpu.py         cuts images into strips for the threads, and plans their memory
cpu_copies.py  moves pixels between tensors and that memory
cpu_sweeps.py  runs many iterations in one sweep down the image
cuda.py        launches each pass over all pixels
"""
