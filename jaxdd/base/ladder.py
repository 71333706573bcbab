"""The sizes that programs are compiled for. Each costs a compilation, and padding costs time."""

_LEAST_FOR_GROWTH = 32


def padded_size(n: int) -> int:
    """For a system that keeps its size: above 128, at most a sixteenth more."""
    if n <= 32:
        return 16 if n <= 16 else 32
    return rounded_up(n, bits=5, least_step=8)


def growing_size(n: int) -> int:
    """For one that passes through many: 32, 64, 128, 192, 256, 384 and so on."""
    return _LEAST_FOR_GROWTH if n <= _LEAST_FOR_GROWTH else rounded_up(n, bits=2, least_step=64)


def rounded_up(n: int, bits: int, least_step: int = 1) -> int:
    """To so many leading binary digits."""
    step = max(2 ** max((n - 1).bit_length() - bits, 0), least_step)
    return -(-n // step) * step
