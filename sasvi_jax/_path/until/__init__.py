"""The path that ends at a limit on its features, its residual or its ℓ₁ norm."""
