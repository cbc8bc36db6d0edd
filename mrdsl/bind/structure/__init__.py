"""What follows from the graph alone: what each weight reads, and the chain of states."""
