"""The array sizes that programs are compiled for.

Each size costs a compilation, and padding up to it costs run time.
"""

_LEAST_FOR_GROWTH = 32


def padded_size(n: int) -> int:
    """Return the capacity for a system of constant size: above 128, at most a sixteenth over n."""
    if n <= 32:
        return 16 if n <= 16 else 32
    return rounded_up(n, bits=5, least_step=8)


def growing_size(n: int) -> int:
    """Return the capacity for a system whose size changes: 32, 64, 128, 192, 256, 384 and so on."""
    return _LEAST_FOR_GROWTH if n <= _LEAST_FOR_GROWTH else rounded_up(n, bits=2, least_step=64)


def rounded_up(n: int, bits: int, least_step: int = 1) -> int:
    """Round n up to `bits` leading binary digits, in steps of at least `least_step`."""
    step = max(2 ** max((n - 1).bit_length() - bits, 0), least_step)
    return -(-n // step) * step
