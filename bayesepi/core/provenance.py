"""The software that made a result."""

import platform
from functools import cache
from importlib.metadata import version

from bayesepi.version import __version__


@cache
def versions() -> dict[str, str]:
    packages = ("numpy", "scipy", "pandas", "formulaic", "nutpie", "pymc", "arviz-stats")
    own = {"bayesepi": __version__, "Python": platform.python_version()}
    return own | {name: version(name) for name in packages}
