"""What kind of session and processor this is."""

import platform


def is_connect(spark: object) -> bool:
    """A Spark Connect session has no JVM to call."""
    return "connect" in type(spark).__module__


def is_x86_64() -> bool:
    return platform.machine().lower() in ("x86_64", "amd64")
