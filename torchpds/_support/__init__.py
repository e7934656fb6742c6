"""What the rest of the package is built with: checks, tensors, modules, weights and files."""
