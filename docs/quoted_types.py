"""Show a parameter's type, such as {"auto", "tb"} or array-like, on the API page as it is typed."""

import re
from typing import Any

import griffe


class QuotedTypes(griffe.Extension):
    """griffe rewrites any type that is valid Python: it drops quotes, and reads - as a minus.

    A zero-width space before the type stops that.
    """

    def on_instance(self, *, obj: griffe.Object, **details: Any) -> None:
        if obj.docstring:
            pattern = r'(?m)^(\w+ : )(?=.*["\-,])'
            obj.docstring.value = re.sub(pattern, "\\1\u200b", obj.docstring.value)
