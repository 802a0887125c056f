"""Arithmetic on sizes."""


def divisors(number: int) -> list[int]:
    """Return the divisors of a positive number, in increasing order."""
    small = [k for k in range(1, int(number**0.5) + 1) if number % k == 0]
    return sorted({*small, *(number // k for k in small)})
