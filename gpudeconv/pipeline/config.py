"""Config files. A run record is one too."""

import codecs
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from gpudeconv import _checks
from gpudeconv._errors import ArgumentError, Error, FileError
from gpudeconv.estimation.optics import Calibration
from gpudeconv.io.atomic import replacing
from gpudeconv.methods import METHODS, Method
from gpudeconv.pipeline.settings import DECISIVE, FIELDS, OPTICS, Settings, key, of_groups

FORMAT_VERSION = 1


class Learnt(NamedTuple):
    """From one recording, for others of its kind."""

    method: Method
    calibration: Calibration | None  # if the optics were fitted


Chosen = dict[tuple[int, int], Learnt]  # by series and channel

_LARGEST_FILE = 2**24
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip


class Config(NamedTuple):
    settings: dict[str, Any]
    chosen: Chosen  # from a record: what was tuned and fitted
    entries: list[dict[str, Any]]  # the tables that they come from
    record: dict[str, Any]


def load(path: Path) -> Config:
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from error
    try:
        if len(raw) > _LARGEST_FILE:
            raise ArgumentError("It is larger than 16 MB, and so no config file.")
        return _parsed(tomllib.loads(_decoded(raw)), path.parent)
    except tomllib.TOMLDecodeError as error:
        raise ArgumentError(
            f"{path} is not valid TOML: {error}. Text needs straight quotes, a number a decimal "
            "point, and a path with \\ 'single quotes'."
        ) from None
    except Error as error:
        raise ArgumentError(f"{path}: {error}") from None


def overridden(path: Path | None, given: Mapping[str, Any]) -> tuple[Settings, Chosen]:
    """A config file's settings under those that are given, and what it has chosen if that holds."""
    stored = load(path) if path else Config({}, {}, [], {})
    files, optics, replaced = {"psf", "beads"}, set(of_groups(OPTICS)), set()
    if given.keys() & files:  # a PSF that is given replaces the file's, of any kind
        replaced = files | optics
    elif given.keys() & optics:
        replaced = files
    base = {name: value for name, value in stored.settings.items() if name not in replaced}
    changed = {name for name, value in given.items() if value != stored.settings.get(name)}
    # A record's choices were made for its own settings.
    outdated = changed & (set(of_groups(*DECISIVE)) - {"series", "channels"})
    return Settings.of(base | dict(given)), {} if outdated else stored.chosen


def table(stated: Mapping[str, Any]) -> dict[str, Any]:
    """Settings as a config file holds them."""
    plain = {key(name): _plain(value) for name, value in stated.items()}
    return {"format-version": FORMAT_VERSION, **plain}


def save(path: Path, contents: Mapping[str, Any]) -> None:
    with replacing(path) as partial:
        partial.write_text(tomli_w.dumps(contents), encoding="utf-8", errors="replace")


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(map(_plain, value))
    return str(value.absolute()) if isinstance(value, Path) else value


def _decoded(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in raw[:2]:  # UTF-16 without its mark
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Some old code page. In a comment that is harmless, and elsewhere it cannot be guessed.
        text = raw.decode(encoding, "replace")
        for number, line in enumerate(text.splitlines(), 1):
            before, _, comment = line.partition("#")
            quoted = before.count('"') % 2 or before.count("'") % 2
            if "\ufffd" in before or (quoted and "\ufffd" in comment):
                raise ArgumentError(
                    f"Line {number} is not UTF-8. Save the file as UTF-8."
                ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _parsed(table: dict[str, Any], folder: Path) -> Config:
    version = _checks.integer("format-version", table.pop("format-version", FORMAT_VERSION))
    if version > FORMAT_VERSION:
        raise ArgumentError(f"Its format-version is {version}; upgrade gpudeconv to read it.")
    record, entries = table.pop("record", {}), table.pop("chosen", [])
    settings: dict[str, Any] = {}
    for written, value in table.items():
        name = written.replace("-", "_")
        if name not in FIELDS:
            keys = [] if isinstance(value, dict) else list(map(key, FIELDS))
            hint = _checks.suggestion(key(written), keys)
            hint = hint or " Keys are the flags of `gpudeconv run`, without any [section]."
            raise ArgumentError(f"Unknown key {written!r}.{hint}")
        if name in settings:
            raise ArgumentError(f"{key(name)} is set twice.")
        settings[name] = _anchored(FIELDS[name].metadata["parser"](written, value), folder)
    if record and "output" in settings:
        settings = _relocated(settings, folder)
    try:
        chosen = {(entry["series"], entry["channel"]): _learnt(entry) for entry in entries}
    except (KeyError, TypeError, AttributeError) as error:
        raise ArgumentError(f"A [[chosen]] table is damaged: {error}") from None
    return Config(settings, chosen, entries, record)


def _learnt(entry: dict[str, Any]) -> Learnt:
    method = METHODS[entry["method"]](**entry["settings"])
    if (fit := entry.get("fit")) is None:
        return Learnt(method, None)
    optics = {name: _checks.finite(name, value) for name, value in fit["fitted"].items()}
    numbers = (_checks.finite(name, fit[name]) for name in ("bleaching", "stated-misfit", "misfit"))
    return Learnt(method, Calibration(optics, *numbers))


def _anchored(value: Any, folder: Path) -> Any:
    """Paths count from the config file, so that it works from any folder."""
    if isinstance(value, tuple):
        return tuple(_anchored(item, folder) for item in value)
    return folder / value if isinstance(value, Path) else value


def _relocated(settings: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A record lay beside its result. If it has been moved, its inputs may have moved with it."""
    before = settings["output"].parent

    def moved(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(moved, value))
        if not isinstance(value, Path) or value.exists() or value.anchor != before.anchor:
            return value
        there = Path(os.path.normpath(folder.absolute() / os.path.relpath(value, before)))
        return there if there.exists() else value

    return {name: moved(value) for name, value in settings.items()}
