"""Problems, steps and Algorithm 1."""
