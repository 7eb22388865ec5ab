"""Stage 5: drivers that screen, solve and certify along a grid."""
