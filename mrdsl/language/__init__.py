"""Text to the graph IR: `syntax` parses, `analyse` checks and resolves, and `ir` is what they give."""
