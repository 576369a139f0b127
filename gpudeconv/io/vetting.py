"""What every reader's optics go through: values that cannot be are named, and left out."""

from dataclasses import replace
from typing import Any

from gpudeconv.io import units
from gpudeconv.io.stack import Channel

_LIGHT, _INDEX = (150, 2500), (1, 2)
_RANGES = {
    "emission": _LIGHT, "excitation": _LIGHT, "depletion": _LIGHT, "na": (0.005, 1.7),
    "immersion": _INDEX, "sample": _INDEX, "pinhole": (0, 20),
}  # fmt: skip
_WIDEST_BAND = 200  # nm; the middle of a wider one says little of the dye
_LEAST_TWO_PHOTON = 1.1  # excitation over emission
_SHORTEST_PULSED = 680  # nm


def middle(band: tuple[float, ...] | None) -> float | None:
    """The emission that a detection band stands for."""
    return round(sum(band) / 2, 3) if band and 0 <= band[1] - band[0] <= _WIDEST_BAND else None


def vetted(channel: Channel, index: int) -> tuple[Channel, list[str]]:
    notes: list[str] = []

    def without(name: str, reason: str) -> Channel:
        notes.append(
            f"Channel {index} states {name} {getattr(channel, name):g}, {reason}. It is ignored."
        )
        dropped: dict[str, Any] = {name: None}
        return replace(channel, **dropped)

    for name, (low, high) in _RANGES.items():
        if (value := getattr(channel, name)) is not None and not low <= value <= high:
            channel = without(name, "which cannot be")
    if channel.na and channel.immersion and channel.na >= channel.immersion:
        channel = without("immersion", f"which cannot give an NA of {channel.na:g}")
    if channel.emission is None:
        channel = replace(channel, emission=middle(channel.band))
    # A dye's channel may be named for its companion, so only one without an emission counts.
    unsure = channel.emission is None and channel.modality != "transmitted"
    if unsure and units.names_transmitted_light(channel.name):
        channel = _taken_for(channel, "transmitted")
    if channel.modality == "transmitted":
        return replace(channel, emission=None, excitation=None, pinhole=None, band=None), notes
    emission, excitation = channel.emission, channel.excitation
    if emission and excitation and excitation > emission and channel.modality != "two-photon":
        infrared = excitation > max(_LEAST_TWO_PHOTON * emission, _SHORTEST_PULSED)
        if infrared and channel.modality in ("confocal", None):
            channel = _taken_for(channel, "two-photon")
        else:
            channel = without("excitation", f"which is longer than its emission, {emission:g}")
    return channel, notes


def _taken_for(channel: Channel, modality: str) -> Channel:
    return replace(channel, modality=modality, assumed=(*channel.assumed, "modality"))
