"""Lengths as files state them."""

import math
import re
from typing import Any

_MICROMETRES = {
    "pm": 1e-6, "å": 1e-4, "angstrom": 1e-4, "nm": 1e-3, "nanometer": 1e-3, "um": 1.0,
    "micron": 1.0, "micrometer": 1.0, "mm": 1e3, "millimeter": 1e3, "cm": 1e4, "centimeter": 1e4,
    "m": 1e6, "meter": 1e6, "in": 25400.0, "inch": 25400.0, "inche": 25400.0,
}  # fmt: skip

# A micro sign or a Greek mu: escaped, or written in one encoding and read in another.
_MICRO = re.compile(r"^(\\+u00b5|\\+u03bc|\\+xb5|&#181;|&micro;|[^\x00-\x7f]{1,4}|\?)(?=m$)")


def micrometres(value: Any, unit: Any) -> float | None:
    """A length in micrometres, or None if it or its unit ("pixel", say) states none."""
    if isinstance(unit, bytes):
        unit = unit.decode("latin-1")
    name = _MICRO.sub("u", str(unit).strip().lower()).replace("metre", "meter").removesuffix("s")
    try:
        length = (
            abs(float(value)) * _MICROMETRES[name]
        )  # a stack taken downwards has a negative step
    except (KeyError, TypeError, ValueError):
        return None
    return float(f"{length:.9g}") if math.isfinite(length) and length > 0 else None
