"""Stage 2: syntax trees to the graph IR."""
