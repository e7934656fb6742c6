"""Solving to a tolerance: when to stop, how to get there sooner, and implicit gradients."""
