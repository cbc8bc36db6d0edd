"""Stage 1: .mr text to a syntax tree."""
