"""k2, or an error that says how to get it."""

from tonek2.errors import InputError

try:
    import torch  # noqa: F401  (k2's libraries link against torch's)  # isort: skip
    import k2
except ImportError as error:
    raise InputError(
        f"this needs k2, which did not load ({str(error).strip().splitlines()[0]}). "
        "Install it with: tonek2 install-k2"
    ) from error

__all__ = ["k2"]
