"""Optional dependencies."""

from importlib.util import find_spec


def require(module: str, package: str, extra: str) -> None:
    """Raise an error that says what to install, if `module` is missing."""
    if find_spec(module) is None:
        raise ModuleNotFoundError(
            f"This part of sketchprecond needs {package}. Install it with "
            f"'pip install {package}', or install sketchprecond's '{extra}' extra.",
            name=module,
        )
