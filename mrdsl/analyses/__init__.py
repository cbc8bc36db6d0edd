"""Questions put to one model or one result."""
