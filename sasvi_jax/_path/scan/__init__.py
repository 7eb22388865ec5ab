"""The paper's scheme: a `lax.scan` over the grid that screens, solves and certifies."""
