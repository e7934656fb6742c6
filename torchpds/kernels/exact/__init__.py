"""The exact fused LASSO prox."""
