"""The metadata of MetaMorph's STK and MetaSeries, which are TIFFs."""

import re
from collections.abc import Mapping
from typing import Any

import tifffile

from gpudeconv.io import units
from gpudeconv.io.stack import Channel


def stk(tiff: tifffile.TiffFile) -> dict[str, Any]:
    """The arguments of `series_of`."""
    found = tiff.stk_metadata or {}
    stated = {each["name"]: each["value"] for each in found.get("PlaneProperty", ())}
    unit = found.get("CalibrationUnits") if found.get("SpatialCalibration") else None
    step, times = found.get("ZDistance", [None])[0], found.get("TimeCreated", ())
    x, y = found.get("StagePosition", [(None, None)])[0]
    lateral = [units.micrometres(found.get(f"{axis}Calibration"), unit) for axis in "YX"]
    return {
        "voxel_size": [units.micrometres(step, "um"), *lateral],
        "reversed_z": units.runs_backwards(step),
        "time_step": units.seconds(int(times[1]) - int(times[0]), "ms") if len(times) > 1 else None,
        "position": units.position((None, y, x), "um") if x or y else None,
        "channels": [_channel(stated | {"wavelength": found.get("Wavelengths", [None])[0]})],
    }


def metaseries(tiff: tifffile.TiffFile) -> tuple[str | None, dict[str, Any]]:
    """The axis that its pages run along if they tell, and the arguments of `series_of`."""
    planes = [
        tifffile.tifffile.metaseries_description_metadata(page.aspage().description)["PlaneInfo"]  # type: ignore[attr-defined]
        for page in tiff.pages[:2]
    ]
    first, last = planes[0], planes[-1]
    step = last.get("z-position", 0) - first.get("z-position", 0)
    unit = (
        first.get("spatial-calibration-units") if first.get("spatial-calibration-state") else None
    )
    lateral = [units.micrometres(first.get(f"spatial-calibration-{axis}"), unit) for axis in "yx"]
    keys = "z-position", "stage-position-y", "stage-position-x"
    return "Z" if step else "T" if "z-position" in first else None, {
        "voxel_size": [units.micrometres(f"{step:.6g}", "um"), *lateral],
        "reversed_z": units.runs_backwards(step),
        "name": str(first.get("stage-label") or "") or None,
        "position": units.position(map(first.get, keys), "um"),
        "channels": [_channel(first)],
    }


def _channel(stated: Mapping[str, Any]) -> Channel:
    name, emission = (
        str(stated.get("_IllumSetting_") or ""),
        units.nanometres(stated.get("wavelength")),
    )
    lens, na = stated.get("_MagSetting_"), units.number(stated.get("_MagNA_"))
    disk = re.match(r"IN - ([0-9]+) um pinhole", str(stated.get("IXConfocal Module Disk")))
    diameter, zoom = disk and float(disk[1]), units.magnification(lens)
    modality: str | None
    if units.names_transmitted_light(name):
        modality = "transmitted"
    elif disk or re.search(r"csu|conf|spinning", name, re.IGNORECASE):
        modality = "spinning-disk"
    else:
        modality = "widefield" if na else None
    return Channel(
        name=name or None,
        modality=modality,
        emission=emission,
        na=na or units.aperture(lens),
        immersion=units.number(stated.get("_MagRI_")) or units.medium(lens),
        pinhole_diameter=diameter or None,
        pinhole=units.airy_units(diameter / zoom, emission, na) if diameter and zoom else None,
        assumed=("modality",) * bool(modality and not disk),
    )
