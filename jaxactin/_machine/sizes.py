"""Array sizes fall into classes, so that few kernels are compiled."""


def size_class(size: float, smallest: int, factor: int) -> int:
    while smallest < size:
        smallest *= factor
    return smallest
