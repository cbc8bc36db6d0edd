"""PyTensor graphs as lists of scalar instructions, which shared kernels run with no compiling."""
