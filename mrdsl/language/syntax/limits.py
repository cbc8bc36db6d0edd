"""How large a spec may be. Each limit is far above real use, and keeps the compiler quick on any input."""

CHARACTERS = 200_000  # in one file
FILES = 20  # in a chain of `extends`
DEPTH = 100  # of one expression, with each `let` written out
SIZE = 5_000  # names, numbers and operations in one expression, likewise
TOTAL_SIZE = 200_000  # the same, in the whole model
STATES = 200
EDGES = 20_000
PARAMETERS = 500
TERMS = 200  # in one formula, with `*` multiplied out
FAULTS = 25  # reported in one run
