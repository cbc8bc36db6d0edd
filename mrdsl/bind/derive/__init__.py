"""The quantities that a fit reports: parameters by cell, their parts, and what a spec derives."""
