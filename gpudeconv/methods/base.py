"""What every method has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

from gpudeconv import _checks
from gpudeconv._errors import ArgumentError
from gpudeconv.backend import Array
from gpudeconv.methods.problem import Problem

Check = Callable[[str, Any], Any]


def one_of(*options: str) -> Check:
    return partial(_checks.choice, options=options)


def at_most(limit: float, lower: Check = _checks.positive) -> Check:
    return partial(_limited, lower, limit, True, "")


def less_than(limit: float, why: str = "") -> Check:
    return partial(_limited, _checks.positive, limit, False, why)


def _limited(lower: Check, limit: float, reachable: bool, why: str, name: str, value: Any) -> float:
    if lower(name, value) > limit or (value == limit and not reachable):
        relation = "at most" if reachable else "less than"
        raise ArgumentError(f"{name} must be {relation} {limit}, not {value}. {why}".rstrip())
    return float(value)


def rounded(**values: float) -> dict[str, float]:
    """To three digits, so that settings read well."""
    return {name: float(f"{value:.3g}") for name, value in values.items()}


class Evidence(NamedTuple):
    """What tuning has learnt before it tries any setting. Intensities are on the scale of 255."""

    brightness: float  # of the brightest true structure
    gain: float  # the noise's variance over the mean
    variance: float  # the noise's, at a typical voxel
    photons: float  # the squared signal-to-noise ratio at that brightness
    width: float  # the PSF's, sideways, in pixels
    outliers: bool


@dataclass(frozen=True, repr=False)
class Method(ABC):
    """Base of the methods. A setting that is ``None`` is left for gpudeconv to choose."""

    iterations: int | None = None

    name: ClassVar[str]
    _CHECKS: ClassVar[Mapping[str, Check]] = {"iterations": _checks.integer}
    # For what is not tuned, and where tuning has too little to go on.
    _DEFAULTS: ClassVar[Mapping[str, Any]]
    _TUNED: ClassVar[tuple[str, ...]] = ("iterations",)
    _SIGNED: ClassVar[bool] = False  # whether it takes data below zero as they are

    def __post_init__(self) -> None:
        for setting in fields(self):
            value = getattr(self, setting.name)
            if value is not None or setting.default is not None:
                checked = self._CHECKS[setting.name](setting.name, value)
                object.__setattr__(self, setting.name, checked)

    def __repr__(self) -> str:
        stated = (f for f in fields(self) if getattr(self, f.name) != f.default)
        settings = ", ".join(f"{f.name}={getattr(self, f.name)!r}" for f in stated)
        return f"{type(self).__name__}({settings})"

    def _filled(self, **values: Any) -> Self:
        """A copy in which these values stand for the settings that it has left open."""
        return replace(self, **{k: v for k, v in values.items() if getattr(self, k, False) is None})

    def _open(self) -> set[str]:
        """The settings that need tuning."""
        return {name for name in self._TUNED if getattr(self, name) is None}

    def _guessed(self, evidence: Evidence) -> Self:
        """Where tuning starts: every open setting filled in, but for the iterations."""
        return self

    def _completed(self) -> Self:
        return self._filled(**self._DEFAULTS)

    @property
    def _drops_offset(self) -> bool:
        """Whether the background is taken as free of photon noise, as a camera's offset is."""
        return False

    @abstractmethod
    def _steps(self, problem: Problem) -> Iterator[Array]:
        """The estimate after each iteration, until none is of use. The next overwrites it."""

    def _finish(self, problem: Problem, estimate: Array) -> Array:
        """The object to report for this estimate, which is left as it is."""
        return estimate

    @abstractmethod
    def _volumes(self) -> tuple[int, int, int]:
        """What the iteration allocates: object fields, single object volumes, data volumes."""
