"""Stage 3: regions that hold the dual optimum, and the features that they rule out."""
