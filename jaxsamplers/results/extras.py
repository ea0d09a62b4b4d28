"""Optional dependencies, imported when first needed."""

import importlib
from typing import Any


def need(module: str, extra: str, user: str) -> Any:
    """Import a module, or say which extra `user` needs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{user} needs {module.partition('.')[0]}, which did not import ({error}). "
            f'Install the {extra} extra: pip install "jaxsamplers[{extra}]"'
        ) from error
