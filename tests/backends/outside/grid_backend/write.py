from mrdsl.emit.module import write_derived


def write(graph, source):
    return write_derived(graph)
