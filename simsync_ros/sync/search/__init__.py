"""The Riemannian staircase, and the bound that ends it."""
