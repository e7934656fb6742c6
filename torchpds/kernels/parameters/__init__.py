"""From a denoiser's parameters to its weights and steps, in one call each way.

In PyTorch operations that takes a hundred tiny calls, which cost more than the denoising itself.
"""
