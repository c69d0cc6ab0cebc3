"""A user's own code: found, hashed, run as it was hashed, and blamed by its own lines."""

from bistable_dl._code.blame import CodeError, CodeNotGivenError, blaming, explain
from bistable_dl._code.pins import pinned
from bistable_dl._code.reference import Code, codes_in, is_code, supplying

__all__ = [
    "Code",
    "CodeError",
    "CodeNotGivenError",
    "blaming",
    "codes_in",
    "explain",
    "is_code",
    "pinned",
    "supplying",
]
