"""Keep the quotes in a parameter's type, such as {"auto", "tb"}, on the API page."""

import re
from typing import Any

import griffe


class QuotedTypes(griffe.Extension):
    """griffe drops the quotes of any type that is valid Python. A zero-width space stops that."""

    def on_instance(self, *, obj: griffe.Object, **details: Any) -> None:
        if obj.docstring:
            pattern = r'(?m)^(\w+ : )(?=.*"(?:[,}]| or|$))(?![^"]*default=)'
            obj.docstring.value = re.sub(pattern, "\\1\u200b", obj.docstring.value)
